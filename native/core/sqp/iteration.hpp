// One SQP iteration: linearise, solve the QP, search the line, and check.
//
// Every rule is a selection between a few numbers, so problems in different phases share each step.
#pragma once

#include "state.hpp"

namespace turbompc::TG_BUILD {

template <class Mask>
struct Failure {
  Mask failed;      // the problem cannot go on
  Mask infeasible;  // for lack of a feasible point
  Mask proved;      // so that no other start can help
};

TG_ON_CONTEXT TG_FN Failure<Mask> failure_of(const C& c, const Subproblem<typename C::Vec>& sub,
                                             MaskOf<typename C::Vec> resting) {
  const Mask infeasible = sub.infeasible() && !resting;
  // With affine constraints the linearisation is the problem, and so is its infeasibility. A
  // restoration keeps only the bounds hard.
  const Mask proved = infeasible && (everywhere_if<Vec>(c.nlp.affine) || sub.restoring ||
                                     sub.info.iterations == 0.0);
  const Mask spent = sub.model.spent != 0.0;
  if (c.nlp.affine || !c.team.any(spent)) return {proved, proved, proved};

  const Vec* step = c.vecs(c.qp.x);
  const Vec reach = rules::restoration::kFar * larger(c.largest(c.point.z, c.variable_count), 1.0);
  const Mask solved = sub.info.status == double{kSolved};
  const Mask hopeless =
      spent && ((!resting && !solved) || c.largest(step, c.variable_count) > reach);
  // Where only the states must go far, the plant may just be unstable.
  Greatest<Vec> controls;
  c.team.for_each(c.qp.nodes, c.qp.chunks, [&](int t, int j) {
    controls.add(c.is_control[j] != 0.0 ? absolute(step[t * c.qp.chunks + j]) : Vec{});
  });
  const Mask far_controls = controls.over(c.team) > reach && solved;
  return {proved || hopeless, proved || (hopeless && (infeasible || far_controls)), proved};
}

template <class Mask>
struct SecondOrder {
  Mask known, negative;
};

// The curvature at a point that has converged. If the last QP has not shown it, the problem rests
// at the point for one more, with the whole Hessian and no regularisation.
TG_ON_CONTEXT TG_FN SecondOrder<Mask> second_order(const C& c,
                                                   const Subproblem<typename C::Vec>& sub,
                                                   MaskOf<typename C::Vec> warm,
                                                   MaskOf<typename C::Vec> resting) {
  const bool always_whole = c.nlp.affine || c.options.hessian != sqp::Hessian::kAuto;
  const Mask whole = (sub.model.exact != 0.0 || everywhere_if<Vec>(always_whole)) &&
                     sub.model.regularisation == 0.0;
  const Mask convex = sub.info.regularisation <= rules::regularisation::kRounding;
  const Mask near = warm || c.largest(c.vecs(c.qp.x), c.variable_count) <= rules::saddle::kNear;
  return {whole && (resting || (convex && near)), whole && resting && !convex};
}

template <class Vec>
struct Step {
  Trial<Vec> trial;        // the accepted point, or else the base
  Forecast<Vec> forecast;  // a single, fixed step has only its start
  MaskOf<Vec> resting;     // the base has converged
  MaskOf<Vec> moved, broken;
  MaskOf<Vec> undefined;  // a function was not finite at a longer step
};

// `doubted` marks the problems whose base has been measured again.
TG_ON_CONTEXT TG_FN Step<Vec> find_step(C& c, State<typename C::Vec>& state,
                                        const Subproblem<typename C::Vec>& sub,
                                        MaskOf<typename C::Vec> doubted) {
  const Progress<Vec>& now = state.progress;
  const double tolerance = c.options.tolerance;
  Step<Vec> step{};
  Trial<Vec>& base = step.trial = now.trial;
  take_where<Vec>(doubted && sub.at_base.error() <= tolerance, base.residuals, sub.at_base);
  step.resting = base.residuals.error() <= tolerance;
  step.broken = sub.broken() && !step.resting;
  const Mask usable = state.running && !sub.broken() && !sub.infeasible() && !step.resting;
  const bool forecasts = c.searches() || c.iterates();
  if (forecasts) step.forecast = forecast_of(c, sub, base.width);

  Trial<Vec> trial = Trial<Vec>::none();
  if (c.searches()) {
    const Search<Vec> search =
        search_line(c, sub, step.forecast, now.radius, now.trial.residuals.distance(), usable);
    trial = search.accepted;
    step.undefined = search.undefined;
  } else if (c.team.any(usable)) {
    trial = try_length(c, sub, splat<Vec>(c.options.step_length), usable).trial;
    step.broken = step.broken || (usable && !finite(trial.cost + trial.residuals.dual));
  }
  step.moved = usable && !step.broken && trial.length > 0.0;
  if (c.team.any(usable)) state.evaluated = step.moved || !usable;

  if (!forecasts && c.team.any(state.running && !step.moved)) {
    step.forecast.start = measure(c, sub, sub.cost, c.at_base.rows);
  }
  base.length = Vec{};
  base.violation = step.forecast.start.violation;
  base.residuals.primal = finite(base.residuals.primal) ? base.residuals.primal : base.violation;
  base.infeasibility = step.forecast.start.infeasibility;
  base.width = step.forecast.width;
  take_where<Vec>(step.moved, base, trial);
  return step;
}

// Returns where the point is to lose its multipliers.
TG_ON_CONTEXT TG_FN Mask advance_progress(const C& c, Progress<typename C::Vec>& now,
                                          const Subproblem<typename C::Vec>& sub,
                                          const Step<typename C::Vec>& step,
                                          MaskOf<typename C::Vec> converged) {
  Progress<Vec> after = progress_after(c, now, sub, step.forecast, step.trial);
  const Mask changes = change_phase(c, after, sub, step.forecast);
  // One that has converged gets ready for the test of curvature.
  now.trial = step.trial;
  now.model = Model<Vec>{};
  now.model.exact = starts_exact(c, everywhere_if<Vec>(true));
  now.model.scales = sub.model.scales;
  take_where<Vec>(!converged, now, after);
  return (converged && sub.restoring) || (!converged && changes);
}

// Returns the problems whose attempt goes on.
TG_ON_CONTEXT TG_FN Mask iterate_sqp(C& c, State<typename C::Vec>& state) {
  const auto& team = c.team;
  const sqp::Options& options = c.options;
  Progress<Vec>& now = state.progress;
  const Mask running = state.running;
  // Rounding errors alone may be what keeps the error from falling.
  const Mask doubted = running && now.pace.idle > 0.0 && now.model.restoring == 0.0 &&
                       now.trial.residuals.least_dual <= options.tolerance;
  // A warm problem keeps its first scales while it takes plain Newton steps, since it hardly moves.
  const Mask regrow =
      running && (!state.warm || now.model.scales.typical == 0.0 || now.model.regularisation > 0.0);
  const Subproblem<Vec> sub =
      solve_subproblem(c, now.model, running, regrow, doubted, state.deadline);
  if (team.any(sub.restoring)) state.has_fixed_matrices = false;  // the QP has shrunk the cost's
  const Step<Vec> step = find_step(c, state, sub, doubted);
  const Trial<Vec>& trial = step.trial;

  const Mask converged =
      trial.residuals.error() <= options.tolerance && (step.resting || step.moved);
  const Mask late = out_of_time(c, state);
  const Mask interrupted = late && sub.info.status == double{kMaxIterations};
  Mask in_time = state.iterations + 1.0 < double(options.max_iterations) && !late;
  Mask solved = converged, saddle{};
  if (c.tests_curvature() && team.any(converged)) {
    const SecondOrder<Mask> curvature = second_order(c, sub, state.warm, step.resting);
    solved = converged && curvature.known && !interrupted;
    saddle = solved && curvature.negative;
    // The test moves nothing, so it may come after the last iteration.
    in_time = in_time || (converged && !interrupted);
  }
  const Failure<Mask> failure = failure_of(c, sub, step.resting);
  const Mask failed = !converged && (step.broken || (failure.failed && !interrupted));

  Mask forgets = c.iterates() ? advance_progress(c, now, sub, step, converged) : Mask{};
  const Mask stuck = !converged && now.pace.stalled() && now.model.spent == 0.0;
  const Mask goes_on = running && in_time && !solved && !failed && !stuck;
  forgets = running && (forgets || (now.model.restoring != 0.0 && !goes_on));
  c.copy_where(step.moved, c.point, c.trial);
  if (team.any(forgets)) {
    team.for_each(c.row_count, [&](int i) { c.point.y[i] = forgets ? Vec{} : c.point.y[i]; });
  }

  const auto code = [](int value) { return splat<Vec>(double(value)); };
  Vec status = failed && failure.infeasible ? code(kInfeasible) : code(kMaxIterations);
  status = solved ? code(kSolved) : (step.broken ? code(kNonFinite) : status);
  const Vec cause = step.undefined ? code(sqp::kNotFinite) : code(sqp::kScales);
  const Outcome<Vec> outcome{status,
                             trial.residuals.primal,
                             trial.residuals.dual,
                             failed || now.pace.slow() ? cause : code(sqp::kNoStall),
                             trial.cost,
                             one_where<Vec>(saddle),
                             one_where<Vec>(failed && !failure.proved && state.pinned_finite)};
  take_where<Vec>(running, state.outcome, outcome);
  if (options.trace) {
    record(c, state,
           {trial.cost, outcome.primal, outcome.dual, trial.length, sub.info.regularisation,
            sub.info.iterations, sub.model.exact, sub.model.restoring});
  }
  state.iterations =
      smaller(state.iterations + one_where<Vec>(running), double(options.max_iterations));
  state.qp_iterations += running ? sub.info.iterations : Vec{};
  return goes_on;
}

}  // namespace turbompc::TG_BUILD
