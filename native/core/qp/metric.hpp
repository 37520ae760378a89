// What SQP says of a problem's sizes: the diagonal that its regularisation multiplies, which also
// holds the weights of a restoration's soft dynamics. Single variables may get more than that.
#pragma once

#include "scaling.hpp"

namespace turbompc::TG_BUILD {

// Both were chosen on the tuning problems of benchmarks/robustness.py.
constexpr double kHalfMirrored = 1e-4;  // the regularisation that lifts a negative entry to zero
constexpr double kHeldWeight = 1e3;

// The inverse weight of Vec i of the dynamics rows.
template <class Team, class Vec = typename Team::Vec>
TG_INLINE Vec give_of(const Qp<Team>& qp, int i) {
  return qp.has_metric() ? Qp<Team>::vecs(qp.give)[i] : Vec{};
}

// Vec j of the metric where it is `used`, and elsewhere the method's own diagonal.
template <class Team, class Vec>
TG_INLINE Vec metric_or(const Qp<Team>& qp, int j, MaskOf<Vec> used, Vec own) {
  if (!qp.has_metric()) return own;
  const Vec given = Qp<Team>::vecs(qp.metric)[j];
  return used && given > 0.0 ? given : own;
}

template <class Team>
TG_FN void soften_dynamics(const Team& team, Qp<Team>& qp) {
  using Real = typename Team::Real;
  fill(team, qp.give, qp.dynamics_count, 0.0);
  if (!team.any(qp.asked(kRestoration) != 0.0)) return;
  const Real share = qp.request[kRestoration];
  const int states = qp.shape.states;
  team.for_each(qp.shape.horizon, states, [&](int t, int i) {
    qp.give[t * states + i] = share != 0.0 ? 1.0 / qp.metric[i] : Real{};
  });
  const auto shrink = [&](const Stack<Real>& stack) {
    team.for_each(int(stack.count * stack.size), [&](int i) {
      stack.data[i] = share != 0.0 ? share * stack.data[i] : stack.data[i];
    });
  };
  shrink(qp.hessian);
  shrink(qp.cross);
}

// Regularises where it is needed, so that a few stages do not shorten the steps of all. Negative
// entries of P's diagonal are mirrored. A variable that a bound holds gets a large curvature, as
// it would from a barrier. Both fade with the regularisation. A P that the stages share is a
// quadratic cost's, and needs neither.
template <class Team>
TG_FN void convexify(const Team& team, Qp<Team>& qp) {
  using Real = typename Team::Real;
  if (qp.hessian.count != qp.nodes || !team.any(qp.asked(kFirstRegularisation) > 0.0)) return;
  const Real amount = qp.request[kFirstRegularisation];
  const Real mirrored = 2.0 * amount / (amount + kHalfMirrored);
  team.for_each(qp.nodes, qp.shape.variables, [&](int t, int j) {
    const Real* multipliers = qp.y + qp.first_inequality + t * qp.inequalities + qp.shape.general;
    Real held{};
    for (int i = 0; i < qp.shape.bounds; ++i) {
      if (qp.bounded[i] == j) held = multipliers[i] != 0.0 ? kHeldWeight * qp.metric[j] : held;
    }
    Real& entry = qp.hessian[t][j * (qp.width + 1)];
    entry += mirrored * larger(-entry, 0.0) + amount * held;
  });
}

// Where the metric is `used`, it counts as a slope of the cost, for there may be no other. A
// restoration has no cost to judge its residuals by, so they are absolute.
template <class Team, class Vec>
TG_FN void count_metric(const Team& team, const Qp<Team>& qp, MaskOf<Vec> used,
                        CostSize<Vec>& cost) {
  using Real = typename Team::Real;
  if (!team.any(used)) return;
  Real least = splat<Real>(kLargestSize);
  for (int j = 0; j < qp.shape.variables; ++j) {
    least = smaller(least, qp.metric[j] * qp.column_scale[j] * qp.column_scale[j]);
  }
  cost.scale = used ? larger(cost.scale, kSlopeShare * splat<Vec>(least)) : cost.scale;
  const auto restoring = qp.asked(kRestoration) != 0.0;
  cost.curvature = restoring ? splat<Vec>(1.0) : cost.curvature;
  cost.least = restoring ? splat<Vec>(1.0) : cost.least;
}

}  // namespace turbompc::TG_BUILD
