// The KKT system of a solution's derivative, with its active set held: an equality-constrained QP.
//
// The changes F of the optimality conditions give the solution's change -K^-1 F, and that of the
// Lagrangian. K is symmetric, so the transpose is the same solve.
#pragma once

#include "starts.hpp"
#include "subproblem.hpp"

namespace turbompc::TG_BUILD {

// A larger curvature, as a barrier has near its wall, would ask more of the rows than float64 has.
constexpr double kLargestCurvature = 1e12;

template <class Team, class Functions, template <class> class LinearSolver = Cholesky>
class Differentiator {
 public:
  using C = Context<Team, Functions, LinearSolver>;
  using Real = typename Team::Real;
  using Vec = typename Team::Vec;
  using Mask = MaskOf<Vec>;

  // With an arena that only measures, it must not be used.
  TG_FN Differentiator(const Team& team, const Nlp& nlp, Functions& functions,
                       QpSolver<Team, LinearSolver>& qp_solver, Arena<Team>& arena)
      : c_(team, nlp, functions, qp_solver, arena) {
    if (arena.base) set_up(c_);
  }

  // Stores the solution's change, and in the report, the Lagrangian's.
  TG_FN void push_forward() {
    C& c = c_;
    const Vec cost = load_problem();
    linearise();
    load_right_side();
    Vec work{};
    c.team.for_each(c.row_count, [&](int i) { work += c.point.y[i] * c.at_base.rows[i]; });
    const Real lagrangian = c.team.entry(cost + c.team.sum(work));
    store_vector(c, sqp::kReport, &lagrangian, 1);

    Vec* const values = c.at_base.rows + c.dynamics_count;
    load_inequalities(c, c.at_trial.rows, sqp::kShifts);
    c.team.for_each(c.inequality_count,
                    [&](int i) { values[i] += on_held(i, c.at_trial.rows[i]); });
    solve();
    store_point(c, {c.vecs(c.qp.x), c.vecs(c.qp.y)});
  }

  // From the cotangents of both, stores those of F, and as slacks, that of the shifts. The
  // Lagrangian's alone needs no system.
  TG_FN void pull_back(bool solves) {
    C& c = c_;
    const Vec cost = load_problem();
    const Point<Vec> found{c.vecs(c.qp.x), c.vecs(c.qp.y)};
    if (solves) {
      linearise();
      load_right_side();
      solve();
    } else {
      c.fill(found.z, c.variable_count, 0.0);
      c.fill(found.y, c.row_count, 0.0);
    }
    store_vector(c, sqp::kSlacks, c.reals(found.y + c.dynamics_count),
                 c.qp.nodes * c.qp.inequalities);
    c.team.for_each(c.row_count, [&](int i) { found.y[i] += cost * c.point.y[i]; });
    store_point(c, found);
  }

 private:
  TG_INLINE Vec on_held(int i, Vec v) const { return c_.upper[i] == 0.0 ? v : Vec{}; }

  // A row that is held becomes an equality, and any other is free. Returns kCostChange.
  TG_FN Vec load_problem() {
    C& c = c_;
    load_flags(c, wanted_, converged_);
    load_guess(c, c.point);
    c.fill(c.at_trial.rows, c.inequality_count, 0.0);
    load_inequalities(c, c.at_trial.rows, sqp::kHeld);
    load_inequalities(c, c.inverse_weight, sqp::kInverseWeights);
    c.team.for_each(c.inequality_count, [&](int i) {
      c.upper[i] = c.at_trial.rows[i] != 0.0 ? Vec{} : splat<Vec>(kInfinity);
      c.lower[i] = -c.upper[i];
    });
    c.team.load(c.numbers, 1, sqp::kCostChange, 1, 1);
    return splat<Vec>(c.numbers[0]);
  }

  TG_FN void linearise() {
    C& c = c_;
    if (!has_fixed_matrices_ || !c.functions.is_shared(sqp::kFixed))
      c.evaluate_at_zero(sqp::kFixed);
    has_fixed_matrices_ = true;
    const auto evaluation = c.nlp.uses_lagrangian_hessian ? sqp::kOfLagrangian : sqp::kOfCost;
    c.evaluate(evaluation, c.point, c.at_base);
    if (c.nlp.singular && !c.nlp.steady_hessian) drop_idle_curvature();
  }

  // The curvature in a variable that a hard bound holds moves nothing, even if it is infinite.
  TG_FN void drop_idle_curvature() {
    C& c = c_;
    const auto& qp = c.qp;
    find_hard_box(c);
    c.team.for_each(qp.nodes, qp.shape.variables, [&](int t, int i) {
      const auto reach = [&](int j) {
        return t == 0 && j < qp.shape.pinned ? Real{} : c.reals(c.box.upper)[t * qp.width + j];
      };
      for (int j = 0; j < qp.shape.variables; ++j) {
        Real& entry = qp.hessian[t][i * qp.width + j];
        entry = finite(entry) || smaller(reach(i), reach(j)) != 0.0 ? entry : Real{};
      }
    });
  }

  TG_FN void load_right_side() {
    C& c = c_;
    const auto& qp = c.qp;
    const int defects = qp.shape.horizon * qp.shape.states;
    Vec* const values = c.at_base.rows + c.dynamics_count;
    c.team.load(qp.gradient, qp.width, sqp::kGradientChange, qp.nodes, qp.shape.variables);
    clear_pinned(c.team, qp, qp.gradient);
    c.team.load(qp.offsets, defects, sqp::kDefectChanges, 1, defects);
    load_inequalities(c, values, sqp::kValueChanges);
    c.team.for_each(c.inequality_count, [&](int i) { values[i] = on_held(i, values[i]); });
  }

  // How far a parameter may move a multiplier: by its own size, or by a curvature times a unit
  // step. A hard bound on a variable is left out, since the QP meets it exactly.
  TG_FN Vec multiplier_change() const {
    const C& c = c_;
    const auto& qp = c.qp;
    Real size{};
    c.team.for_each(qp.hessian.count, qp.shape.variables, [&](int t, int j) {
      const Real curvature = absolute(qp.hessian[t][j * (qp.width + 1)]);
      size = larger(size, smaller(splat<Real>(kLargestCurvature), curvature));
    });
    c.team.for_each(qp.nodes, qp.inequalities, [&](int t, int i) {
      const int row = t * qp.inequalities + i;
      const Real y = absolute(c.reals(c.point.y + c.dynamics_count)[row]);
      size = larger(size,
                    i < qp.shape.general ? y : (c.reals(c.inverse_weight)[row] > 0.0 ? y : Real{}));
    });
    return larger(c.team.max(splat<Vec>(size)), c.largest(c.point.y, c.dynamics_count));
  }

  // A solved problem whose system has no solution has no derivative, and says so with NaN. An
  // unsolved one has already said so by its status, and must not spoil a shared gradient.
  TG_FN void solve() {
    C& c = c_;
    QpRequest<Vec> request{};
    request.wanted = one_where<Vec>(wanted_);
    request.multiplier_change = multiplier_change();
    const Vec status = solve_qp(c, own_rows(c), request).status;
    const Mask lost = !wanted_ || status != double{kSolved};
    if (!c.team.any(lost)) return;
    const Vec instead = converged_ ? splat<Vec>(kNan) : Vec{};
    const auto replace = [&](Vec* vector, int count) {
      c.team.for_each(count, [&](int i) { vector[i] = lost ? instead : vector[i]; });
    };
    replace(c.vecs(c.qp.x), c.variable_count);
    replace(c.vecs(c.qp.y), c.row_count);
  }

  C c_;
  Mask wanted_{}, converged_{};
  bool has_fixed_matrices_ = false;
};

}  // namespace turbompc::TG_BUILD
