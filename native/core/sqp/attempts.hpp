// A solve is usually one attempt. A failure earns a second, and a saddle point earns more.
#pragma once

#include "starts.hpp"
#include "state.hpp"

namespace turbompc::TG_BUILD {

constexpr double kMostAttempts = 2 + 3 * rules::saddle::kNudges;

// Every variable up, every other one up, and then the opposites of those.
TG_ON_CONTEXT TG_FN void leave_saddle(C& c, const Series<typename C::Vec>& series,
                                      MaskOf<typename C::Vec> which) {
  if (!c.team.any(which)) return;
  const Vec even = 1.0 - 2.0 * one_where<Vec>(series.nudge > 2.0);
  c.copy(c.trial.z, c.saddle, c.variable_count);
  nudge(c, c.trial.z, even, series.nudge == 2.0 || series.nudge == 4.0 ? -even : even);
  c.copy_where(which, c.point.z, c.trial.z, c.variable_count);
}

// From near the cold start. A linear cost says too little about where to go from there, so that
// problem keeps to its guess.
TG_ON_CONTEXT TG_FN void try_again(C& c, const State<typename C::Vec>& state,
                                   MaskOf<typename C::Vec> which) {
  if (!c.team.any(which)) return;
  const Mask own = state.linear_cost && !state.warm && state.outcome.status != double{kNonFinite};
  c.team.for_each(c.variable_count, [&](int i) { c.trial.z[i] = own ? c.first[i] : c.cold[i]; });
  nudge(c, c.trial.z, splat<Vec>(1.0), splat<Vec>(1.0));
  c.team.for_each(c.variable_count,
                  [&](int i) { c.trial.z[i] = c.trial_box.clip(i, c.trial.z[i]); });
  c.fill(c.trial.y, c.row_count, 0.0);
  c.copy_where(which, c.point, c.trial);
}

// A nudge that ends far off, in a costlier minimum, says nothing about the saddle.
TG_ON_CONTEXT TG_FN Mask has_strayed(const C& c, const State<typename C::Vec>& state) {
  const Vec saddle_cost = state.series.saddle_cost;
  Greatest<Vec> distance;
  c.team.for_each(c.variable_count,
                  [&](int i) { distance.add(absolute(c.point.z[i] - c.saddle[i])); });
  return distance.over(c.team) > 2 * rules::start::kNudge &&
         state.outcome.cost > saddle_cost + c.options.tolerance * absolute(saddle_cost);
}

// For the problems whose attempt has `ended`: gives each its best result, and returns those that go
// on, at the start of their next attempt.
TG_ON_CONTEXT TG_FN Mask after_attempt(C& c, State<typename C::Vec>& state,
                                       MaskOf<typename C::Vec> ended) {
  const auto& team = c.team;
  Outcome<Vec>& best = state.outcome;
  const Series<Vec> now = state.series;
  const Mask nudged = ended && now.nudge > 0.0;
  if (!team.any(nudged || (ended && best.saddle + best.retry != 0.0))) return Mask{};

  const Mask converged = best.status == double{kSolved};
  const Mask lower =
      best.cost < now.best.cost - rules::saddle::kLeastGain * absolute(now.best.cost);
  const Mask worse = nudged && !(converged && lower);
  Mask failed = now.failed != 0.0;
  if (team.any(nudged)) failed = failed || (nudged && (!converged || has_strayed(c, state)));
  take_where<Vec>(worse, best, now.best);
  c.copy_where(worse, c.point, c.best);

  const Mask midway = nudged && now.nudge < rules::saddle::kNudges;
  // If every nudge leads back, the point is a minimum after all. A lower saddle gets its own.
  const Mask another = ended && !midway && best.saddle != 0.0 && best.cost < now.saddle_cost;
  const Mask in_time = state.iterations < double(c.options.max_iterations) &&
                       now.attempts < kMostAttempts && !out_of_time(c, state);
  const Mask retries = ended && best.retry != 0.0 && now.attempts == 0.0;
  const Mask going = in_time && (midway || another || retries);
  const Mask unsettled = ended && !going && best.saddle != 0.0 && (failed || midway || another);
  best.status = unsettled ? splat<Vec>(double{kMaxIterations}) : best.status;
  best.stall = unsettled ? splat<Vec>(double{sqp::kSaddle}) : best.stall;
  const Series<Vec> next{best, another ? best.cost : now.saddle_cost,
                         midway ? now.nudge + 1.0 : one_where<Vec>(another),
                         one_where<Vec>(failed && !another), now.attempts + 1.0};
  take_where<Vec>(ended, state.series, next);
  state.evaluated = state.evaluated && !worse && !going;

  c.copy_where(going, c.best, c.point);
  c.copy_where(another, c.saddle, c.point.z, c.variable_count);
  leave_saddle(c, next, going && next.nudge > 0.0);
  if (c.is_a_qp()) return going;
  try_again(c, state, going && retries);
  take_where<Vec>(going, state.progress, first_progress(c, Mask{}, state.linear_cost));
  return going;
}

}  // namespace turbompc::TG_BUILD
