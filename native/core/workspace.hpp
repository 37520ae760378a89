// A QP in the core's own layout, with all the memory that solving it takes.
//
// The core is written against a Team, which says how one problem is spread over the hardware:
//   Real   one entry of a matrix or vector: a double, or one double from each of several problems
//   Vec    kSpan consecutive Reals: what loops work on. A per-problem scalar is a Vec too.
//   for_each(count, body), for_each(outer, inner, body)   independent iterations, then a barrier
//   once(body)          run by one member, with no barrier; barrier() is one
//   without_first(k, v) v with its first k < kSpan Reals zeroed
//   sum(v), max(v)      reduce each member's Vec to the per-problem scalar
//   fold(v), entry(v)   a Vec's sum, or a per-problem scalar, as a Real
//   fold_each(vs)       the Vec of the sums of kSpan Vecs
//   greatest(v)         the largest of a per-problem whole number over the team's problems
//   mirror(a, stride, n)   copies the lower triangle of a's first n rows above their diagonal
//   any(mask)           whether a per-problem condition holds for any of the team's problems
//   load(...), store(...)   copy between the caller's arrays and this layout
// Members share one Qp and one linear solver, so only one of them may write a field of either.
#pragma once

#include "interface.hpp"
#include "scalar.hpp"

namespace turbompc::TG_BUILD {

constexpr int kPanel = 4;  // rows that the factorisation eliminates together

// One matrix for each stage, or one for all.
template <class Real>
struct Stack {
  Real* data;
  std::ptrdiff_t size;
  int count;

  TG_INLINE Real* operator[](int t) const { return data + (count > 1 ? t : 0) * size; }
};

// For each kSparseColumns of a matrix, the offsets of the rows in which they may not be zero.
struct Nonzeros {
  const std::int32_t* words;  // where each list begins, where the last ends, and the lists

  TG_INLINE const std::int32_t* begin(int list) const { return words + words[list]; }
};

// Hands out consecutive pieces of a buffer. With a null buffer it only measures.
template <class Team>
struct Arena {
  using Real = typename Team::Real;
  Real* base;
  std::ptrdiff_t used = 0;

  TG_FN Real* take(std::ptrdiff_t count) {
    Real* piece = base ? base + used : nullptr;
    used += (count + Team::kSpan - 1) / Team::kSpan * Team::kSpan;
    return piece;
  }

  TG_FN Stack<Real> stack(int count, std::ptrdiff_t size) {
    return {take(count * size), size, count};
  }
};

// What is kept of one cone at one stage. All but the first belong to qp/cone_model.hpp.
template <class Real>
struct ConeState {
  Real on;
  Real place, paying, pull, radius;
  Real along, along_change;
};

template <class Team>
struct Qp {
  using Real = typename Team::Real;
  using Vec = typename Team::Vec;

  Shape shape;
  const std::int32_t* bounded;  // the variable of each bound row
  const std::int32_t* cone_starts;
  int nodes;             // N + 1
  int width;             // Reals a stage and a matrix row: n, padded with zeros to whole Vecs
  int chunks;            // the same in Vecs
  int inequalities;      // a stage
  int first_inequality;  // a row vector is all dynamics rows, then all inequality rows
  int variable_count;    // Vecs in a vector of variables
  int dynamics_count;    // Vecs of dynamics rows
  int row_count;         // Vecs in a row vector
  bool diagonal_hessian = false;
  Nonzeros dynamics_pattern{};  // if it is known

  Stack<Real> hessian, cross, dynamics, next_dynamics, general;
  Real *gradient, *lower, *upper, *inverse_weight;  // the last three: inequality rows only
  Real* offsets;                                    // the rows' values at x = 0
  Real* request;

  // Equilibration. The matrices stay as given: scales only enter the method's weights.
  Real* column_scale;  // [width]
  Real* proximal;      // [width], the diagonal that sigma and regularisation multiply
  Real* metric;        // [width], as given
  Real* give;          // the inverse weights of the dynamics rows, if there is a metric
  Real* magnitude;     // of each row
  Real* envelope;      // scratch for the Ruiz passes, and then for a stage's turned rows

  Real *x, *px;               // the iterate and P x
  Real *rows, *y;             // the rows' values at x, and their multipliers
  Real *step, *work, *spare;  // variable vectors; linear systems are solved in `step`
  Real* centre;               // of the proximal term
  Real *row_work, *row_spare;
  Real* weight;            // w in S = P + diagonal + A' diag(w) A
  Real *stiffness, *side;  // of the inequality rows: w while active; -1, 0 or 1
  Real* copy;              // ADMM's z
  Real *price, *paying;    // of the inequality rows, if there are prices; -1, 0 or 1

  ConeState<Real>* cone_states;
  Real *cone_values, *cone_changes, *cone_axes, *cone_weights;  // [nodes][cone_rows]
  bool turned;  // whether S has the cones' rows turned, with those axes and weights

  TG_FN Qp(const Shape& given, const Settings& settings, const std::int32_t* bounded_variables,
           Arena<Team>& arena)
      : shape(given), bounded(bounded_variables) {
    cone_starts = bounded ? bounded + shape.bounds : nullptr;
    turned = conic() && settings.method == Method::kNewton;
    nodes = shape.horizon + 1;
    chunks = divide_up(shape.variables, Team::kSpan);
    width = chunks * Team::kSpan;
    inequalities = shape.general + shape.bounds;
    variable_count = nodes * chunks;
    dynamics_count = divide_up(shape.horizon * shape.states, Team::kSpan);
    first_inequality = dynamics_count * Team::kSpan;
    row_count = dynamics_count + divide_up(nodes * inequalities, Team::kSpan);

    const int variables = nodes * width, all_rows = row_count * Team::kSpan;
    const auto take = [&](int count, auto&... pieces) { ((pieces = arena.take(count)), ...); };
    take(kDeadline + 1, request);
    take(width, column_scale, proximal);
    take(has_metric() ? width : 0, metric);
    take(has_metric() ? first_inequality : 0, give);
    take((shape.states + shape.general) * (width + 1), envelope);
    take(variables, gradient, x, px, step, work, centre, spare);
    take(all_rows, offsets, magnitude, rows, y, row_work, row_spare, weight);
    take(all_rows - first_inequality, lower, upper, inverse_weight, stiffness, side);
    take(settings.method == Method::kAdmm ? all_rows : 0, copy);
    take(priced() ? all_rows - first_inequality : 0, price, paying);
    take(nodes * shape.cone_rows, cone_values, cone_changes, cone_axes, cone_weights);
    cone_states = reinterpret_cast<ConeState<Real>*>(
        arena.take(nodes * shape.cones * int(sizeof(ConeState<Real>) / sizeof(Real))));
    hessian = arena.stack(shape.stages[kHessian], shape.variables * width);
    cross = arena.stack(shape.stages[kCross], shape.variables * width);
    dynamics = arena.stack(shape.stages[kDynamics], shape.states * width);
    next_dynamics = arena.stack(shape.stages[kNextDynamics], shape.states * width);
    general = arena.stack(shape.stages[kGeneral], shape.general * width);
  }

  TG_INLINE bool implicit() const { return next_dynamics.count > 0; }
  TG_INLINE bool coupled() const { return cross.count > 0; }
  TG_INLINE bool has_metric() const { return shape.stages[kMetric] > 0; }
  TG_INLINE bool priced() const { return shape.stages[kPrice] > 0; }
  TG_INLINE bool conic() const { return shape.cones > 0; }
  TG_INLINE Vec asked(Request field) const { return splat<Vec>(request[field]); }

  TG_INLINE Real* hessian_at(int t) const {
    return hessian[hessian.count == nodes || t == 0 ? t : (t < shape.horizon ? 1 : 2)];
  }

  TG_INLINE static Vec* vecs(Real* reals) { return reinterpret_cast<Vec*>(reals); }
  TG_INLINE static const Vec* vecs(const Real* reals) {
    return reinterpret_cast<const Vec*>(reals);
  }
};

}  // namespace turbompc::TG_BUILD
