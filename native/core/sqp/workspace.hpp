// A nonlinear program with all the memory that solving it takes, and its QP inside it.
//
// Its arrays have the QP's layout, and its functions write the QP's data in place:
//   functions.evaluate(team, evaluation, z, y, sums)          for all of the team's problems
//   functions.evaluate(team, evaluation, z, y, sums, which)   only for these
//   functions.is_shared(evaluation)   whether all problems that will come have its parameters
// Outside a QP's solve, the QP's own scratch vectors serve as scratch here too.
#pragma once

#include "../qp/solve.hpp"
#include "arithmetic.hpp"
#include "constants.hpp"
#include "interface.hpp"

// Declares a function of a Context C, or a struct that works on one.
#define TG_ON_CONTEXT                                                            \
  template <class C, class Vec = typename C::Vec, class Real = typename C::Real, \
            class Mask = MaskOf<Vec>>

namespace turbompc::TG_BUILD {

using sqp::Nlp;

// Variables, and the multipliers of all rows.
template <class Vec>
struct Point {
  Vec *z, *y;
};

template <class Vec>
struct Box {
  Vec *lower, *upper;

  TG_INLINE Vec clip(int i, Vec z) const { return smaller(larger(z, lower[i]), upper[i]); }
};

// What the functions give at a point, without the matrices.
template <class Vec>
struct Vectors {
  Vec *stage_costs, *rows, *gradient;
  Vec *constraint_gradient, *curvature, *row_slopes;
};

template <class TeamType, class Functions, template <class> class LinearSolver>
struct Context {
  using Team = TeamType;
  using Real = typename Team::Real;
  using Vec = typename Team::Vec;
  using Mask = MaskOf<Vec>;

  const Team& team;
  const Nlp& nlp;
  const sqp::Options& options;
  Functions& functions;
  QpSolver<Team, LinearSolver>& qp_solver;
  Qp<Team>& qp;
  const int variable_count, dynamics_count, inequality_count, row_count, cost_count;  // of Vecs

  // What never changes.
  Vec *is_free, *is_variable, *is_control;  // for stage 0, and then for any stage: one or zero
  Vec* is_tail;                             // of a cone
  Vec* residual_units;                      // of each row

  // What is given for a problem, or follows from that.
  Vec *lower, *upper, *inverse_weight, *price;  // of the inequalities
  Box<Vec> box, trial_box;
  Vec *cold, *first;     // variables
  Vec* first_curvature;  // the size of the cost's, and zero where that is pinned or not finite
  Vec* room;             // for each variable, half the widest gap between its hard bounds

  // What an iteration works on.
  Point<Vec> point, trial, best;
  Vec* saddle;
  Vectors<Vec> at_base, at_trial;
  Vec *relaxed_inverse_weight, *relaxed_price;  // the QP's, while any problem is restoring
  Vec *sizes, *row_sizes;                       // of a stage's variables, and of its rows
  Vec* inverse_sizes;                           // the same for every row of the plan
  Vec *seen, *cone_work;
  Real* numbers;  // a few, on their way in or out
  Stack<Real> steady_hessian, whole_hessian;

  TG_FN Context(const Team& its_team, const Nlp& its_nlp, Functions& its_functions,
                QpSolver<Team, LinearSolver>& its_solver, Arena<Team>& arena)
      : team(its_team),
        nlp(its_nlp),
        options(nlp.options),
        functions(its_functions),
        qp_solver(its_solver),
        qp(qp_solver.qp),
        variable_count(qp.variable_count),
        dynamics_count(qp.dynamics_count),
        inequality_count(qp.row_count - qp.dynamics_count),
        row_count(qp.row_count),
        cost_count(divide_up(qp.nodes, Team::kSpan)) {
    const auto take = [&](int count, auto&... pieces) {
      ((pieces = vecs(arena.take(count * Team::kSpan))), ...);
    };
    const int variables = is_a_qp() ? 0 : variable_count, rows = is_a_qp() ? 0 : row_count;
    take(qp.chunks, is_free, is_variable, is_control, room, sizes);
    take(divide_up(qp.inequalities, Team::kSpan), row_sizes);
    take(cost_count, at_base.stage_costs, at_trial.stage_costs);
    take(variable_count, point.z, trial.z, at_trial.gradient, box.lower, box.upper);
    take(row_count, point.y, trial.y, at_trial.rows);
    take(inequality_count, lower, upper, inverse_weight);
    take(qp.priced() ? inequality_count : 0, price, relaxed_price);
    take(qp.conic() ? inequality_count : 0, is_tail, cone_work);
    take(variables, cold, first, first_curvature, at_trial.constraint_gradient);
    take(nlp.quadratic ? 0 : variables, at_trial.curvature);
    take(rows, residual_units, inverse_sizes, seen);
    take(is_a_qp() ? 0 : inequality_count, at_trial.row_slopes, relaxed_inverse_weight);
    take(nlp.kinked ? variables : 0, trial_box.lower, trial_box.upper);
    take(takes_one_attempt() ? 0 : variable_count, best.z, saddle);
    take(takes_one_attempt() ? 0 : row_count, best.y);
    numbers = arena.take(sqp::kReportSize);
    if (!nlp.kinked) trial_box = box;
    at_base = {at_base.stage_costs,          vecs(qp.offsets),   vecs(qp.gradient),
               at_trial.constraint_gradient, at_trial.curvature, at_trial.row_slopes};
    steady_hessian = whole_hessian = qp.hessian;
    if (nlp.steady_hessian && nlp.uses_lagrangian_hessian) {
      steady_hessian = arena.stack(3, qp.hessian.size);
    }
  }

  TG_INLINE bool is_a_qp() const { return nlp.settings.purpose == Purpose::kWhole; }
  TG_INLINE bool searches() const { return options.step_length == 0.0; }
  TG_INLINE bool iterates() const { return options.max_iterations > 1; }
  TG_INLINE bool takes_one_attempt() const { return !searches() || !iterates(); }
  TG_INLINE bool tests_curvature() const {
    return !takes_one_attempt() && nlp.settings.method != Method::kAdmm;
  }
  TG_INLINE double feasible() const { return options.tolerance / nlp.largest_row_scale; }

  TG_INLINE static Vec* vecs(Real* reals) { return reinterpret_cast<Vec*>(reals); }
  TG_INLINE static Real* reals(Vec* vectors) { return reinterpret_cast<Real*>(vectors); }
  TG_INLINE static const Real* reals(const Vec* vectors) {
    return reinterpret_cast<const Real*>(vectors);
  }

  // A problem's condition, as one that chooses between Reals.
  TG_INLINE auto for_reals(Mask mask) const { return team.entry(one_where<Vec>(mask)) != 0.0; }

  // Vec i of a vector of variables, with `otherwise` for those that are pinned.
  TG_INLINE Vec on_free(int i, Vec v, Vec otherwise = Vec{}) const {
    return i >= qp.chunks ? v : (is_free[i] != 0.0 ? v : otherwise);
  }

  TG_INLINE void fill(Vec* target, int count, double value) const {
    team.for_each(count, [&](int i) { target[i] = splat<Vec>(value); });
  }

  TG_INLINE void copy(Vec* target, const Vec* source, int count) const {
    team.for_each(count, [&](int i) { target[i] = source[i]; });
  }

  TG_INLINE void copy_where(Mask which, Vec* target, const Vec* source, int count) const {
    if (!team.any(!which)) return copy(target, source, count);
    team.for_each(count, [&](int i) { target[i] = which ? source[i] : target[i]; });
  }

  TG_FN void copy_where(Mask which, Point<Vec> target, Point<Vec> source) const {
    if (!team.any(which)) return;
    copy_where(which, target.z, source.z, variable_count);
    copy_where(which, target.y, source.y, row_count);
  }

  TG_FN Vec largest(const Vec* vector, int count) const {
    Greatest<Vec> found;
    team.for_each(count, [&](int i) { found.add(absolute(vector[i])); });
    return found.over(team);
  }

  TG_FN Vec sum(const Vec* vector, int count) const {
    Vec total{};
    team.for_each(count, [&](int i) { total += vector[i]; });
    return team.sum(total);
  }

  template <class... Which>
  TG_FN void evaluate(sqp::Evaluation evaluation, Point<Vec> at, const Vectors<Vec>& vectors,
                      Which... which) {
    Real* const sums[sqp::kSumCount] = {
        reals(vectors.stage_costs),
        reals(vectors.rows),
        reals(vectors.rows + dynamics_count),
        reals(vectors.gradient),
        reals(vectors.constraint_gradient),
        reals(vectors.curvature),
        reals(vectors.row_slopes),
        numbers,
        (evaluation == sqp::kFixed ? steady_hessian : whole_hessian).data,
        qp.cross.data,
        qp.dynamics.data,
        qp.next_dynamics.data,
        qp.general.data};
    functions.evaluate(team, evaluation, reals(at.z), Block<Real>{reals(at.y), qp.first_inequality},
                       sums, which...);
  }

  // With the trial point as its zero.
  TG_FN void evaluate_at_zero(sqp::Evaluation evaluation) {
    fill(trial.z, variable_count, 0.0);
    fill(trial.y, row_count, 0.0);
    evaluate(evaluation, trial, at_base);
  }
};

}  // namespace turbompc::TG_BUILD
