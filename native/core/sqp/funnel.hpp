// Which trial points are accepted: the funnel method of Kiessling, Leyffer and Vanaret (2024).
#pragma once

#include "subproblem.hpp"

namespace turbompc::TG_BUILD {

template <class Vec>
struct Measures {
  Vec objective;      // the cost with its slack penalties, or a restoration's squared violations
  Vec lagrangian;     // with the QP's multipliers, and up to a constant
  Vec infeasibility;  // the sum of the scaled violations of the dynamics and the hard rows
  Vec violation;      // the largest of them, not scaled
  Vec penalty;        // of the problem's own soft rows
};

// At a point with this cost, and these values of all rows.
TG_ON_CONTEXT TG_FN Measures<Vec> measure(const C& c, const Subproblem<typename C::Vec>& sub,
                                          typename C::Vec cost, const typename C::Vec* rows) {
  const auto& team = c.team;
  const int first = c.dynamics_count;
  const bool relaxed = team.any(sub.restoring);
  const auto own = own_rows(c), bounds = rows_of(c, sub);
  const Vec *y = c.vecs(c.qp.y), *bounded = bounded_values(c, rows);
  Vec squares{}, work{}, infeasibility{}, penalty{}, relaxed_penalty{};
  Greatest<Vec> violation;
  team.for_each(first, [&](int i) {
    const Vec scaled = rows[i] * c.inverse_sizes[i];
    squares += scaled * scaled;
    work += y[i] * rows[i];
    infeasibility += absolute(scaled);
    violation.add(absolute(rows[i]));
  });
  team.for_each(c.inequality_count, [&](int i) {
    const Inequality<Vec> row = own[i];
    const Vec over = row.violation(bounded[i]), hard_over = row.hard() ? over : Vec{};
    penalty += row.penalty(over);
    if (relaxed) relaxed_penalty += bounds[i].penalty(over);
    work += row.hard() ? y[first + i] * rows[first + i] : Vec{};
    infeasibility += hard_over * c.inverse_sizes[first + i];
    violation.add(hard_over);
  });
  penalty = team.sum(penalty);
  work = team.sum(work);
  const Vec of_violations =
      rules::restoration::kWeight * team.sum(squares) / 2.0 + team.sum(relaxed_penalty);
  return {sub.restoring ? of_violations : cost + penalty,
          sub.restoring ? work : cost + penalty + work, team.sum(infeasibility),
          violation.over(team), penalty};
}

template <class Vec>
TG_INLINE Vec narrowed(Vec width, Vec infeasibility) {
  return infeasibility + rules::funnel::kNarrowing * (width - infeasibility);
}

// What the QP says of its step.
template <class Vec>
struct Forecast {
  Measures<Vec> start;
  Vec gain;  // in the objective, without the Hessian's share
  Vec lagrangian_slope;
  Vec noise;  // what rounding could add to the Lagrangian
  Vec size;   // the step's largest entry, scaled
  Vec width;  // of the funnel

  TG_INLINE Vec longest_step(Vec radius) const {
    return size > radius ? radius / size : splat<Vec>(1.0);
  }
};

// Of the rows as the QP's step leaves them. Only a price needs their values.
TG_ON_CONTEXT TG_FN Vec penalty_after_step(const C& c, const Subproblem<typename C::Vec>& sub) {
  if (c.qp.priced()) {
    c.copy(c.vecs(c.qp.row_spare), c.at_base.rows, c.row_count);
    add_rows(c.team, c.qp, c.qp.row_spare, c.qp.x);
  }
  return penalty_of_slacks(c, rows_of(c, sub), c.vecs(c.qp.row_spare), c.vecs(c.qp.y));
}

// `width` is infinite if the funnel has none yet.
TG_ON_CONTEXT TG_FN Forecast<Vec> forecast_of(const C& c, const Subproblem<typename C::Vec>& sub,
                                              typename C::Vec width) {
  const auto& team = c.team;
  const int first = c.dynamics_count;
  const auto own = own_rows(c);
  const Vec *step = c.vecs(c.qp.x), *y = c.vecs(c.qp.y);
  const Measures<Vec> start = measure(c, sub, sub.cost, c.at_base.rows);
  Vec terms{}, squares{}, work{}, slope{};
  team.for_each(first, [&](int i) {
    const Vec costate = y[i] / c.inverse_sizes[i];
    terms += absolute(costate);
    squares += costate * costate;
  });
  // To first order the step puts each active row on its bound, and leaves only the slacks.
  team.for_each(c.inequality_count, [&](int i) {
    const Inequality<Vec> row = own[i];
    const Vec pull = y[first + i];
    terms += row.hard() ? absolute(pull * c.at_base.rows[first + i]) : Vec{};
    work += row.hard() ? pull * row.active(own.without_tails(i, pull), Vec{}) : Vec{};
  });
  Greatest<Vec> size;
  team.for_each(c.qp.chunks, [&](int j) {
    const Vec inverse = 1.0 / c.sizes[j];
    for (int i = j; i < c.variable_count; i += c.qp.chunks) {
      slope += c.at_base.gradient[i] * step[i];
      size.add(absolute(step[i] * inverse));
    }
  });
  const Vec of_dynamics = team.sum(squares) / (2.0 * rules::restoration::kWeight);
  const Vec end =
      (sub.restoring ? of_dynamics : sub.cost + team.sum(slope)) + penalty_after_step(c, sub);
  const Vec final_lagrangian = (sub.restoring ? 2.0 * end : end) + team.sum(work);
  const Vec first_width =
      larger(rules::funnel::kFirstWidth * start.infeasibility, rules::funnel::kLeastFirstWidth);
  return {start,
          start.objective - end,
          final_lagrangian - start.lagrangian,
          kRounding * (absolute(start.objective) + team.sum(terms)),
          size.over(team),
          finite(width) ? maximum(width, start.infeasibility) : first_width};
}

template <class Vec>
struct Verdict {
  MaskOf<Vec> accepted;
  Vec width;  // of the funnel, if it is
};

// On the point at this length. `nearer` says that its KKT error is much smaller.
TG_ON_CONTEXT TG_FN Verdict<Vec> judge_step(const C& c, const Subproblem<typename C::Vec>& sub,
                                            const Forecast<typename C::Vec>& forecast,
                                            typename C::Vec length,
                                            const Measures<typename C::Vec>& end,
                                            MaskOf<typename C::Vec> nearer) {
  namespace funnel = rules::funnel;
  const Measures<Vec>& start = forecast.start;
  const Vec armijo = c.options.armijo * length, noise = kRounding * absolute(start.objective);
  const Vec least_gain =
      funnel::kSwitching * sub.model.scales.typical * (start.infeasibility * start.infeasibility);
  const Mask worthwhile = length * forecast.gain + noise >= least_gain;
  const Mask cheaper =
      end.objective <= start.objective - armijo * larger(forecast.gain, 0.0) + noise &&
      (sub.restoring || (worthwhile && end.infeasibility <= forecast.width));

  const Vec required = funnel::kLagrangianShare * length * smaller(forecast.lagrangian_slope, 0.0);
  const Mask descends = end.lagrangian <= start.lagrangian + required + forecast.noise &&
                        forecast.lagrangian_slope <= forecast.noise;
  const Mask closer =
      end.infeasibility <= (1.0 - armijo) * start.infeasibility && start.violation > c.feasible();
  const Mask narrows = end.infeasibility <= funnel::kMargin * forecast.width &&
                       (descends || (!sub.restoring && (closer || nearer)));
  return {cheaper || narrows,
          cheaper ? forecast.width : narrowed(forecast.width, end.infeasibility)};
}

}  // namespace turbompc::TG_BUILD
