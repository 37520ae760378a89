// What follows from a problem's own arrays: the box of its variables, and where a solve starts.
#pragma once

#include <cmath>

#include "rows.hpp"
#include "transfer.hpp"

namespace turbompc::TG_BUILD {

// Once for a workspace. Its padding becomes variables that are zero, and rows that are free.
TG_ON_CONTEXT TG_FN void set_up(C& c) {
  const Shape& shape = c.nlp.shape;
  const auto& qp = c.qp;
  c.team.once([&] { c.qp.dynamics_pattern = {c.nlp.dynamics_pattern}; });
  c.team.for_each(qp.width, [&](int j) {
    c.reals(c.is_free)[j] = splat<Real>(double(j >= shape.pinned));
    c.reals(c.is_variable)[j] = splat<Real>(double(j < shape.variables));
    c.reals(c.is_control)[j] = splat<Real>(double(shape.states <= j && j < shape.variables));
  });
  if constexpr (C::Team::kSpan > 1) {
    c.fill(c.at_base.stage_costs, c.cost_count, 0.0);
    c.fill(c.at_trial.stage_costs, c.cost_count, 0.0);
    c.fill(c.at_base.rows, c.row_count, 0.0);
    c.fill(c.at_trial.rows, c.row_count, 0.0);
    c.fill(c.lower, c.inequality_count, -kInfinity);
    c.fill(c.upper, c.inequality_count, kInfinity);
    c.fill(c.inverse_weight, c.inequality_count, 0.0);
    if (qp.priced()) c.fill(c.price, c.inequality_count, 0.0);
  }
  if (qp.conic()) c.fill(c.is_tail, c.inequality_count, 0.0);
  for_each_cone_in(c, qp.nodes, [&](int head, int size) {
    for (int i = 1; i < size; ++i) c.reals(c.is_tail)[head + i] = splat<Real>(1.0);
  });
  c.fill(c.point.z, c.variable_count, 0.0);
  c.fill(c.point.y, c.row_count, 0.0);
  if (c.is_a_qp()) return;

  c.fill(c.at_trial.row_slopes, c.inequality_count, 0.0);
  c.fill(c.inverse_sizes, c.row_count, 1.0);
  // A row counts in the user's units or in scaled ones, whichever is stricter.
  c.fill(c.residual_units, c.row_count, 1.0);
  if (c.nlp.largest_row_scale == 1.0) return;
  const auto spread = [&](Real* units, const double* scale, int stages, int size) {
    c.team.for_each(stages, size, [&](int t, int i) {
      units[t * size + i] = splat<Real>(larger(scale[i], 1.0));
    });
  };
  spread(c.reals(c.residual_units), c.nlp.state_scale, shape.horizon, shape.states);
  spread(c.reals(c.residual_units + c.dynamics_count), c.nlp.row_scale, qp.nodes, qp.inequalities);
}

// What the simple bounds allow the variables that `counts(stage, variable, inverse weight)`. A
// bound that is NaN allows anything.
template <class C, class Vec, class Counts>
TG_INLINE void find_box(const C& c, Box<Vec> box, Counts counts) {
  const Shape& shape = c.nlp.shape;
  c.fill(box.lower, c.variable_count, -kInfinity);
  c.fill(box.upper, c.variable_count, kInfinity);
  c.team.for_each(c.qp.nodes, [&](int t) {
    for (int i = 0; i < shape.bounds; ++i) {
      const int row = t * c.qp.inequalities + shape.general + i, j = c.qp.bounded[i];
      const auto counted = counts(t, j, c.reals(c.inverse_weight)[row]);
      auto &lower = c.reals(box.lower)[t * c.qp.width + j],
           &upper = c.reals(box.upper)[t * c.qp.width + j];
      lower = counted ? larger(lower, c.reals(c.lower)[row]) : lower;
      upper = counted ? smaller(upper, c.reals(c.upper)[row]) : upper;
    }
  });
}

TG_ON_CONTEXT TG_FN void find_hard_box(C& c) {
  find_box(c, c.box, [&](int t, int j, Real inverse_weight) {
    return (t > 0 || j >= c.nlp.shape.pinned ? inverse_weight : splat<Real>(1.0)) == 0.0;
  });
}

// A model that saturates at a bound has a kink there, and the slope that counts is the inner one.
TG_ON_CONTEXT TG_FN void find_trial_box(C& c) {
  if (!c.nlp.kinked) return;
  c.team.for_each(c.variable_count, [&](int i) {
    const Vec lower = c.box.lower[i], upper = c.box.upper[i];
    const auto margin = [&](Vec bound) {
      const Vec inward =
          minimum(rules::start::kInset * larger(absolute(bound), 1.0), (upper - lower) / 2.0);
      return finite(bound) && inward > 0.0 ? inward : Vec{};
    };
    c.trial_box.lower[i] = lower + margin(lower);
    c.trial_box.upper[i] = upper - margin(upper);
  });
}

TG_ON_CONTEXT TG_FN void find_room(C& c) {
  c.team.for_each(c.qp.chunks, [&](int j) {
    Vec widest{};
    for (int i = j; i < c.variable_count - c.qp.chunks; i += c.qp.chunks) {
      widest = maximum(widest, c.on_free(i, c.box.upper[i] - c.box.lower[i]));
    }
    c.room[j] = widest > 0.0 ? widest / 2.0 : splat<Vec>(kInfinity);
  });
}

// The cold start has the variables that are not known as near zero as allowed,
TG_ON_CONTEXT TG_FN void find_cold_start(C& c) {
  const Box<Vec> allowed{c.vecs(c.qp.step), c.vecs(c.qp.work)};
  find_box(c, allowed, [&](int, int j, Real) { return j >= c.nlp.known; });
  c.team.for_each(c.variable_count, [&](int i) {
    const Vec nearest = allowed.clip(i, Vec{});
    c.cold[i] = finite(nearest) ? nearest : Vec{};
  });
}

// and x0, with any u0, held over the horizon.
TG_ON_CONTEXT TG_FN void hold_known(C& c, const typename C::Vec* known) {
  c.team.for_each(c.qp.nodes, c.nlp.known,
                  [&](int t, int j) { c.reals(c.cold)[t * c.qp.width + j] = c.reals(known)[j]; });
}

// Makes the trial point the guess with its pinned entries replaced, unless it failed or is not
// finite. Its variables are also kept as the first.
TG_ON_CONTEXT TG_FN void find_first_point(C& c, MaskOf<typename C::Vec> usable) {
  const Point<Vec> guess = c.trial;
  load_guess(c, guess);
  usable = usable && everywhere_if<Vec>(c.nlp.guessed) &&
           finite(c.sum(guess.z, c.variable_count) + c.sum(guess.y, c.row_count));
  c.team.for_each(c.variable_count, [&](int i) {
    const Vec z = c.on_free(i, usable ? guess.z[i] : c.cold[i], c.cold[i]);
    c.first[i] = guess.z[i] = c.trial_box.clip(i, z);
  });
  c.team.for_each(c.row_count, [&](int i) { guess.y[i] = usable ? guess.y[i] : Vec{}; });
}

// Moves z off any symmetry or singularity, and away from a hard bound that is in the way. The signs
// are those of a stage's even and odd variables.
TG_ON_CONTEXT TG_FN void nudge(const C& c, typename C::Vec* z, typename C::Vec even,
                               typename C::Vec odd) {
  using rules::start::kNudge;
  const Real signs[] = {c.team.entry(even), c.team.entry(odd)};
  c.team.for_each(c.qp.nodes, c.nlp.shape.variables, [&](int t, int j) {
    const int i = t * c.qp.width + j;
    const Real lower = c.reals(c.box.lower)[i], upper = c.reals(c.box.upper)[i];
    const double wave = 1.0 + 0.5 * ::sin(0.1 * t + ::sqrt(2.0) * j);
    const Real room = upper - lower < 4 * kNudge ? (upper - lower) / 4.0 : splat<Real>(kNudge);
    const Real step = signs[j % 2] * room * (t > 0 || j >= c.nlp.shape.pinned ? wave : 0.0);
    const Real from = clip(c.reals(z)[i], lower, upper), ahead = from + step;
    c.reals(z)[i] = clip(clip(ahead, lower, upper) == ahead ? ahead : from - step, lower, upper);
  });
}

}  // namespace turbompc::TG_BUILD
