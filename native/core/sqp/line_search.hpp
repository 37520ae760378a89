// Backtracking along an SQP step, from the longest length that its bound allows.
//
// Afterwards the workspace's trial point, with its vectors, is the accepted one for each problem
// that has one, and the base for each that was not wanted.
#pragma once

#include "funnel.hpp"

namespace turbompc::TG_BUILD {

template <class Vec>
struct Trial {
  Vec length;  // zero if no step was accepted
  Vec cost;
  Residuals<Vec> residuals;
  Vec violation;      // the largest of the dynamics and the hard rows
  Vec infeasibility;  // as the funnel measures it
  Vec width;          // of the funnel

  TG_INLINE static Trial none() {
    const Vec unknown = splat<Vec>(kInfinity);
    return {Vec{}, unknown, {unknown, unknown, unknown, unknown}, unknown, unknown, unknown};
  }
};

// The multipliers' signs carry the active set, and that is the QP's however short the step.
TG_ON_CONTEXT TG_FN void move_trial_point(C& c, typename C::Vec length,
                                          MaskOf<typename C::Vec> wanted) {
  const int first = c.dynamics_count;
  const Vec *step = c.vecs(c.qp.x), *old = c.point.y, *target = c.vecs(c.qp.y);
  c.team.for_each(c.variable_count, [&](int i) {
    c.trial.z[i] = wanted ? c.trial_box.clip(i, c.point.z[i] + length * step[i]) : c.point.z[i];
  });
  const auto partial = [](auto agree, auto from, auto to, auto share) {
    return agree ? from + share * (to - from) : share * to;
  };
  c.team.for_each(first, [&](int i) { c.trial.y[i] = old[i] + length * (target[i] - old[i]); });
  c.team.for_each(c.inequality_count, [&](int k) {
    const int i = first + k;
    c.trial.y[i] = partial(old[i] * target[i] > 0.0, old[i], target[i], length);
  });
  for_each_cone_in(c, c.qp.nodes, [&](int head, int size) {
    const Real *from = c.reals(old + first) + head, *to = c.reals(target + first) + head;
    for (int i = 1; i < size; ++i) {
      c.reals(c.trial.y + first)[head + i] =
          partial(from[0] * to[0] > 0.0, from[i], to[i], c.team.entry(length));
    }
  });
}

// Whether a hard general row has a multiplier.
TG_ON_CONTEXT TG_FN Mask presses_on_rows(const C& c, const typename C::Vec* y) {
  Real found{};
  c.team.for_each(c.qp.nodes, c.nlp.shape.general, [&](int t, int i) {
    const int row = t * c.qp.inequalities + i;
    const Real size = absolute(c.reals(y + c.dynamics_count)[row]);
    found = c.reals(c.inverse_weight)[row] == 0.0 ? larger(found, size) : found;
  });
  return c.team.max(splat<Vec>(found)) > 0.0;
}

template <class Vec>
struct Tried {
  Trial<Vec> trial;
  Measures<Vec> measures;
};

// A restoration's multipliers are not the problem's, so its point is judged without them.
TG_ON_CONTEXT TG_FN Tried<Vec> try_length(C& c, const Subproblem<typename C::Vec>& sub,
                                          typename C::Vec length, MaskOf<typename C::Vec> wanted) {
  move_trial_point(c, length, wanted);
  Point<Vec> at = c.trial;
  if (c.team.any(sub.restoring)) {
    at.y = c.seen;
    c.team.for_each(c.row_count, [&](int i) { at.y[i] = sub.restoring ? Vec{} : c.trial.y[i]; });
  }
  c.evaluate(sqp::kTrial, at, c.at_trial);
  Vec degenerate{};
  if (const Mask pressed = c.nlp.curved_rows ? wanted && presses_on_rows(c, at.y) : Mask{};
      c.team.any(pressed)) {
    c.evaluate(sqp::kDegenerate, at, c.at_trial);
    degenerate = pressed ? splat<Vec>(c.numbers[0]) : Vec{};
  }
  const Vec cost = c.sum(c.at_trial.stage_costs, c.cost_count);
  const Measures<Vec> end =
      measure(c, sub, cost + centring(c, sub.model, c.trial.z), c.at_trial.rows);
  return {{length, cost + end.penalty, trial_residuals(c, at.y, degenerate), end.violation,
           end.infeasibility, splat<Vec>(kInfinity)},
          end};
}

template <class Vec>
struct Search {
  Trial<Vec> accepted;
  MaskOf<Vec> undefined;  // a function was not finite at a longer step
};

// `distance` is that of the base.
TG_ON_CONTEXT TG_FN Search<Vec> search_line(C& c, const Subproblem<typename C::Vec>& sub,
                                            const Forecast<typename C::Vec>& forecast,
                                            typename C::Vec radius, typename C::Vec distance,
                                            MaskOf<typename C::Vec> wanted) {
  Search<Vec> found{Trial<Vec>::none(), Mask{}};
  Vec length = forecast.longest_step(radius);
  Mask searching = wanted;
  for (int tries = 0; tries < c.options.line_search_steps && c.team.any(searching); ++tries) {
    Tried<Vec> tried = try_length(c, sub, length, wanted);
    const Residuals<Vec>& residuals = tried.trial.residuals;
    const Mask nearer =
        finite(distance) && residuals.distance() <= rules::funnel::kErrorShare * distance;
    const Verdict<Vec> verdict = judge_step(c, sub, forecast, length, tried.measures, nearer);
    const Mask defined = finite(tried.trial.cost + residuals.primal + residuals.dual);
    const Mask accepted =
        searching && defined && (verdict.accepted || residuals.error() <= c.options.tolerance);
    tried.trial.width = verdict.width;
    take_where<Vec>(accepted, found.accepted, tried.trial);
    found.undefined = found.undefined || (searching && !defined);
    searching = searching && !accepted;
    length = searching ? c.options.backtracking * length : length;
  }
  return found;
}

// It grows after a step that only the bound cut short, and shrinks to one that was cut more.
template <class Vec>
TG_INLINE Vec next_radius(Vec radius, const Forecast<Vec>& forecast, Vec length) {
  const Vec longest = forecast.longest_step(radius);
  const Vec cut = larger(length * forecast.size, rules::step::kFirstRadius);
  return length < longest ? cut : (longest < 1.0 ? rules::step::kGrowth * radius : radius);
}

}  // namespace turbompc::TG_BUILD
