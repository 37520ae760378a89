// Whole solves, from the caller's arrays back to them.
//
// A driver admits problems, takes steps while any is running, and reports them. Where a team holds
// several problems, it may report and replace some while the others are still running.
#pragma once

#include "attempts.hpp"
#include "diagnosis.hpp"
#include "iteration.hpp"
#include "linear_quadratic.hpp"

namespace turbompc::TG_BUILD {

template <class Team, class Functions, template <class> class LinearSolver = Cholesky>
class Solver {
 public:
  using C = Context<Team, Functions, LinearSolver>;
  using Real = typename Team::Real;
  using Vec = typename Team::Vec;
  using Mask = MaskOf<Vec>;

  // With an arena that only measures, it must not be used.
  TG_FN Solver(const Team& team, const Nlp& nlp, Functions& functions,
               QpSolver<Team, LinearSolver>& qp_solver, Arena<Team>& arena)
      : c_(team, nlp, functions, qp_solver, arena) {
    if (arena.base) set_up(c_);
  }

  TG_INLINE Mask running() const { return state_.running; }

  // Starts the `fresh` problems. What follows from the others' arrays is found again, unchanged.
  TG_FN void admit(Mask fresh) {
    C& c = c_;
    const Settings& settings = c.nlp.settings;
    const Vec deadline = splat<Vec>(settings.clock ? settings.clock() + c.options.time_limit : 0.0);
    load_flags(c, state_.usable, state_.warm);
    if (!has_begun_ || !c.nlp.shared_bounds) take_bounds();
    const Vec* known = load_known(c);
    Vec pinned{};
    c.team.for_each(c.qp.chunks, [&](int j) { pinned += c.is_free[j] != 0.0 ? Vec{} : known[j]; });
    state_.pinned_finite = finite(c.team.sum(pinned));
    c.is_a_qp() ? start_as_a_qp(fresh, known) : start_sqp(fresh, known);

    Series<Vec> series{};
    series.saddle_cost = splat<Vec>(kInfinity);
    take_where<Vec>(fresh, state_.series, series);
    state_.iterations = fresh ? Vec{} : state_.iterations;
    state_.qp_iterations = fresh ? Vec{} : state_.qp_iterations;
    state_.deadline = fresh ? deadline : state_.deadline;
    state_.evaluated = state_.evaluated && !fresh;
    state_.running = state_.running || fresh;
    state_.has_fixed_matrices = state_.has_fixed_matrices && c.functions.is_shared(sqp::kFixed);
    has_begun_ = true;
  }

  // An SQP iteration, or for a problem that is a QP, a whole attempt.
  TG_FN void step() {
    if (!state_.has_fixed_matrices) c_.evaluate_at_zero(sqp::kFixed);
    state_.has_fixed_matrices = true;
    Mask goes_on{};
    if (c_.is_a_qp()) {
      solve_linear_quadratic(c_, state_);
    } else {
      goes_on = iterate_sqp(c_, state_);
    }
    if (!c_.takes_one_attempt()) {
      const Mask again = after_attempt(c_, state_, state_.running && !goes_on);
      goes_on = goes_on || again;
    }
    state_.running = goes_on;
  }

  // Stores the results of the `finished` problems. Those of the team's others are unspecified.
  TG_FN void report(Mask finished) {
    C& c = c_;
    const auto& team = c.team;
    const Outcome<Vec>& outcome = state_.outcome;
    const Mask unsolved = finished && outcome.status != double{kSolved};
    if (c.is_a_qp()) {
      if (team.any(finished && state_.iterations > 1.0)) {
        c.evaluate(sqp::kCostAndValues, c.point, c.at_trial);
      }
    } else if (team.any(finished && !state_.evaluated)) {
      c.evaluate(sqp::kTrial, c.point, c.at_trial);
      state_.evaluated = everywhere_if<Vec>(true);
    }
    const Vec cost = c.sum(c.at_trial.stage_costs, c.cost_count) + store_slacks(unsolved);

    Diagnosis<Real> diagnosis{};
    if (team.any(unsolved)) {
      if (c.is_a_qp()) c.evaluate(sqp::kTrial, c.point, c.at_trial);
      take_where<Real>(c.for_reals(unsolved), diagnosis, diagnose(c, state_));
    }
    const Real numbers[sqp::kReportSize] = {team.entry(outcome.status),
                                            team.entry(state_.iterations),
                                            team.entry(state_.qp_iterations),
                                            team.entry(outcome.primal),
                                            team.entry(outcome.dual),
                                            team.entry(cost),
                                            diagnosis.suspect,
                                            diagnosis.stage,
                                            diagnosis.violation,
                                            team.entry(stall_of(c, outcome))};
    store_vector(c, sqp::kReport, numbers, sqp::kReportSize);
    store_point(c, c.point);
  }

 private:
  TG_FN void take_bounds() {
    C& c = c_;
    load_bounds(c);
    if (!c.is_a_qp() || !c.takes_one_attempt()) find_hard_box(c);
    if (c.is_a_qp()) return;
    find_trial_box(c);
    if (c.qp.has_metric()) find_room(c);
    find_cold_start(c);
  }

  TG_FN void start_as_a_qp(Mask fresh, const Vec* known) {
    C& c = c_;
    load_guess(c, c.trial);
    c.team.for_each(c.qp.chunks,
                    [&](int j) { c.trial.z[j] = c.on_free(j, c.trial.z[j], known[j]); });
    c.copy_where(fresh, c.point, c.trial);
    if (!has_begun_ || !c.functions.is_shared(sqp::kOfCost)) c.evaluate_at_zero(sqp::kOfCost);
  }

  TG_FN void start_sqp(Mask fresh, const Vec* known) {
    C& c = c_;
    hold_known(c, known);
    find_first_point(c, state_.usable);
    c.copy_where(fresh, c.point, c.trial);
    if (!has_begun_ || !c.nlp.quadratic || !c.functions.is_shared(sqp::kCurvature)) {
      find_first_curvature();
    }
    take_where<Vec>(fresh, state_.progress, first_progress(c, state_.warm, state_.linear_cost));
  }

  TG_FN void find_first_curvature() {
    C& c = c_;
    Vectors<Vec> curvature{};
    curvature.rows = c.at_base.rows;
    curvature.curvature = c.first_curvature;
    c.evaluate(sqp::kCurvature, c.trial, curvature);
    c.team.for_each(c.variable_count, [&](int i) {
      c.first_curvature[i] = usable_curvature(c, i, c.first_curvature[i]);
    });
    state_.linear_cost = c.largest(c.first_curvature, c.variable_count) == 0.0;
  }

  // Returns their penalty.
  TG_FN Vec store_slacks(Mask unsolved) {
    const C& c = c_;
    const auto bounds = own_rows(c);
    const Vec* bounded = bounded_values(c, c.at_trial.rows);
    Vec penalty{};
    c.team.for_each(c.inequality_count, [&](int i) {
      const Inequality<Vec> row = bounds[i];
      const Vec solved = bounds.slack(i, bounded[i], c.point.y[c.dynamics_count + i]);
      const Vec slack = unsolved ? (row.soft() ? row.violation(bounded[i]) : Vec{}) : solved;
      c.vecs(c.qp.row_work)[i] = slack;
      penalty += row.penalty(slack);
    });
    store_vector(c, sqp::kSlacks, c.qp.row_work, c.qp.nodes * c.qp.inequalities);
    return c.team.sum(penalty);
  }

  C c_;
  State<Vec> state_{};
  bool has_begun_ = false;  // so what all problems share is in place
};

}  // namespace turbompc::TG_BUILD
