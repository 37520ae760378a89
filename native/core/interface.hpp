// What crosses the boundary of the QP core: plain data, the same for every build.
//
// The QP has stage variables z_0..z_N:
//   minimise    z'Pz/2 + q'z + sum of (price violation + violation^2 / (2 inverse_weight))
//   subject to  defect_t + J_t z_t + K_t z_{t+1} = 0                      (dynamics rows)
//               lower_t <= value_t + [G_t z_t; z_t[bounded]] <= upper_t   (inequality rows)
// and the first `pinned` entries of z_0 stay at their start. docs/method.md has the methods.
//
// The first general rows may form cones (b, a), each with |a| <= b + violation. The row b has the
// cone's weight and price, and the lower bound 0, or none where the cone is off. All other bounds
// of a cone are infinite. A call's table of indices holds `bounded`, and then, if there are cones,
// the first row of each and the end of the last.
#pragma once

#include <cstddef>
#include <cstdint>

namespace turbompc {

constexpr int kSparseColumns = 3;  // that share one list of the rows which are not zero

// Row-major arrays. A leading 1 means "the same at every stage", a leading 0 "absent".
enum Input {
  kHessian,        // [N + 1, or 3 for first, interior and last][n][n]
  kCross,          // [N | 1 | 0][n][n], the block of P between z_t and z_{t+1}
  kGradient,       // [N + 1 | 1][n]
  kDynamics,       // [N | 1][states][n], J
  kNextDynamics,   // [N | 1 | 0][states][n], K; when absent, K = [-I 0]
  kGeneral,        // [N + 1 | 1][general][n], G
  kDefects,        // [N | 1][states]
  kValues,         // [N + 1 | 1][general + bounds]
  kLower,          // as kValues
  kUpper,          // as kValues
  kInverseWeight,  // as kValues: 1 / slack weight, 0 on a hard row
  kPrice,          // as kValues, or absent
  kStart,          // [N + 1 | 0][n]; when absent, zero
  kCostates,       // [N | 1][states], first multipliers of the dynamics rows
  kMultipliers,    // as kValues, first multipliers of the inequality rows
  kMetric,         // [1 | 0][n], 1 / size^2, up to a factor: a first regularisation multiplies it
  kRequest,        // [1][kRequestSize]
  kInputs
};

enum Output { kSolution, kSolvedCostates, kSolvedMultipliers, kInfo, kOutputs };
constexpr int kMostOutputs = 6;  // a whole solve has more

// A problem that is not wanted is skipped, and its outputs are zero.
// kMultiplierChange is for a derivative: how far a parameter may move its solution's multipliers.
// kColdStart makes a whole problem ignore its start, as it does one that is not finite.
// kNeedsProof allows kInfeasible only if there is no feasible point, however far away.
// kRestoration, if it is not zero, multiplies P, and gives the defect of state i the slack weight
// metric_i. It needs a first regularisation.
enum Request {
  kWanted,
  kFirstRegularisation,
  kMultiplierChange,
  kColdStart,
  kNeedsProof,
  kRestoration,
  kRequestSize,
  kDeadline = kRequestSize  // on Settings::clock. Only a whole solve gives one.
};

enum InfoEntry { kStatus, kIterations, kPrimalResidual, kDualResidual, kRegularisation, kInfoSize };

enum Status { kRunning = -1, kSolved, kMaxIterations, kInfeasible, kNonFinite };

enum class Method : std::int32_t { kNewton, kAdmm };

enum class Purpose : std::int32_t {
  kStep,       // an SQP step: regularisation is part of the objective
  kWhole,      // the QP is the user's problem: regularisation must not move the answer
  kDerivative  // a KKT system: P may be indefinite, and the tolerance is relative
};

enum class Linear : std::int32_t { kCholesky, kPcg };

struct Shape {
  int horizon;
  int states;
  int variables;  // n
  int general;
  int bounds;
  int pinned;
  int cones, cone_rows;  // a stage
  int stages[kInputs];   // the leading dimension of each input
};

inline int table_size(const Shape& shape) {
  return shape.bounds + (shape.cones > 0 ? shape.cones + 1 : 0);
}

struct Settings {
  Method method;
  Purpose purpose;
  bool active_set_first;  // where the CPU can, it tries qp/active_set.hpp before Newton's method
  int max_iterations;
  double dual_tolerance;
  double primal_tolerance;
  double acceptable_violation;  // enough where the primal residual can fall no further
  double admm_sigma;
  double admm_rho;
  double admm_relaxation;
  int admm_rho_interval;
  double admm_rho_ratio;
  double (*clock)();  // in seconds, or null if there is no deadline
};

// One problem of a batch.
struct Lane {
  const double* in[kInputs];
  double* out[kMostOutputs];
};

// One system S d = b by itself, for a loop that runs elsewhere. tridiagonal.hpp has S's layout.
struct SystemShape {
  int nodes, n, coupled;
  bool indefinite;  // whether S may be
};

struct System {
  double *strips, *right_side;  // only read
  double *solution, *worked;
};

}  // namespace turbompc
