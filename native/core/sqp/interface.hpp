// What crosses the boundary of a whole solve: plain data, the same for every build.
//
// turbompc_gym/solver/nlp has the same method in plain JAX, file by file, with the reasons for its
// rules. All arrays are in scaled variables.
#pragma once

#include "../interface.hpp"

namespace turbompc::sqp {

// Row-major arrays of one problem. The problem's functions may read further ones.
enum Given {
  kKnown,               // [known], the first entries of stage 0: the pinned ones, then guessed ones
  kFlags,               // [kFlagCount]
  kLowerBounds,         // [N + 1][rows]
  kUpperBounds,         // as kLowerBounds
  kInverseWeights,      // as kLowerBounds
  kPrices,              // as kLowerBounds, if the QP has prices
  kGuess,               // [N + 1][n], if there is a guess
  kGuessedCostates,     // [N][states], with it
  kGuessedMultipliers,  // as kLowerBounds, with it
  kGivenCount
};

// For a derivative, the guess is the solution, and it is usable if it has a derivative. The changes
// are tangents of the functions' sums, or in reverse mode, cotangents of the solution and the cost.
enum GivenChange {
  kCostChange = kKnown,    // [1]
  kHeld = kLowerBounds,    // not zero for a row that is held
  kShifts = kUpperBounds,  // what the bounds' own change adds to kValueChanges
  kGradientChange = kGivenCount,
  kDefectChanges,
  kValueChanges,
  kGivenChangeCount
};

enum Flag { kUsable, kConverged, kFlagCount };  // of the guess

enum Found {
  kPlan,              // [N + 1][n]
  kFoundCostates,     // [N][states]
  kFoundMultipliers,  // [N + 1][rows]
  kSlacks,            // [N + 1][rows]
  kReport,            // [kReportSize]
  kTrace,             // [kTraceSize][max_iterations], if asked for. Unused entries are left alone.
  kFoundCount
};

// A status, two counts, two residuals, the cost, and the four numbers of a diagnosis.
constexpr int kReportSize = 10;
constexpr int kTraceSize = 8;

static_assert(int{kGivenChangeCount} <= kInputs && int{kFoundCount} <= kMostOutputs);

enum Stall { kNoStall, kScales, kKink, kNotFinite, kSaddle };

// The arrays that the problem's functions add up, each with the QP's layout.
enum Sum {
  kStageCosts,
  kDefectSums,
  kValueSums,
  kCostGradient,
  kConstraintGradient,
  kCostCurvature,
  kRowSlopes,
  kDegenerateGradient,
  kHessianSums,
  kCrossSums,
  kDynamicsSums,
  kNextDynamicsSums,
  kGeneralSums,
  kSumCount
};

// What the solver asks of the problem's functions. Each fills some of the sums.
enum Evaluation {
  kFixed,         // the matrices that never change
  kCurvature,     // the cost's, alone
  kOfCost,        // the rest of a QP, with the cost's Hessian
  kOfLagrangian,  // the same with the Lagrangian's
  kTrial,         // all that a point's residuals and its diagnosis need
  kDegenerate,    // kDegenerateGradient
  kCostAndValues,
  kEvaluationCount
};

enum class Hessian : std::int32_t { kAuto, kGaussNewton, kExact };

struct Options {
  double tolerance;
  double step_length;  // zero for a line search
  double armijo, backtracking;
  double time_limit;  // in the seconds of Settings::clock, if there is one
  int max_iterations, line_search_steps;
  Hessian hessian;
  bool trace;
  bool default_qp_iterations;
};

struct Nlp {
  Shape shape;  // of its QPs. Unless the Hessian is only ever the steady one, it has every stage.
  Settings settings;
  Options options;
  int known;
  bool guessed;
  bool shared_bounds;      // all problems of a call have the same
  bool affine, quadratic;  // the constraints, and the cost
  bool linear_cost;        // whatever the parameters
  bool curved_rows, kinked, rough, singular;
  bool steady_hessian;  // the cost's is among the fixed matrices, with three stages
  bool uses_cost_hessian, uses_lagrangian_hessian;
  double largest_row_scale;
  const double *state_scale, *row_scale;
  const std::int32_t* table;             // of indices, as a QP has it
  const std::int32_t* dynamics_pattern;  // the words of its Nonzeros
};

}  // namespace turbompc::sqp
