// The inequality rows of the nonlinear program: violations, slacks and residuals.
//
// A cone counts as the row b - |a| >= 0, in the place of b. The rows of a, its tail, have no
// bounds.
#pragma once

#include "workspace.hpp"

namespace turbompc::TG_BUILD {

template <class Vec>
struct Inequality {
  Vec lower, upper, inverse_weight, price;

  TG_INLINE MaskOf<Vec> hard() const { return inverse_weight == 0.0; }
  TG_INLINE MaskOf<Vec> soft() const { return inverse_weight > 0.0; }

  TG_INLINE Vec violation(Vec value) const {
    return larger(maximum(lower - value, value - upper), 0.0);
  }

  // The bound that the multiplier's sign points to.
  TG_INLINE Vec active(Vec y, Vec otherwise) const {
    return y > 0.0 ? upper : (y < 0.0 ? lower : otherwise);
  }

  TG_INLINE Vec penalty(Vec slack) const {
    return soft() ? slack * slack / (2.0 * inverse_weight) + price * slack : Vec{};
  }

  TG_INLINE Vec residual(Vec value, Vec y) const {
    return absolute(value - inverse_weight * y - active(y, clip(value, lower, upper)));
  }

  // The slack, and what the multiplier lacks to pay for it. Neither may be negative, and one must
  // be zero.
  struct Complements {
    Vec slack, lack;
  };

  TG_INLINE Complements complements(Vec value, Vec y) const {
    const Vec gap = value - active(y, clip(value, lower, upper));
    const Vec slack = y > 0.0 ? gap : (y < 0.0 ? -gap : absolute(gap));
    const Vec lack = slack - inverse_weight * (absolute(y) - price);
    const Vec noise = kRounding * inverse_weight * price;
    return {slack,
            (lack - clip(lack, -noise, noise)) / (1.0 + inverse_weight * smaller(price, 1.0))};
  }
};

// The problem's own rows, or with other weights and prices, a restoration's.
TG_ON_CONTEXT struct Inequalities {
  const C& c;
  const Vec *inverse_weight, *price;

  TG_INLINE Inequality<Vec> operator[](int i) const {
    return {c.lower[i], c.upper[i], inverse_weight[i], c.qp.priced() ? price[i] : Vec{}};
  }

  TG_INLINE Vec without_tails(int i, Vec v) const {
    return c.qp.conic() ? (c.is_tail[i] != 0.0 ? Vec{} : v) : v;
  }

  // At a solution. There a weight's multiplier gives it more accurately than the value.
  TG_INLINE Vec slack(int i, Vec bounded, Vec y) const {
    const Inequality<Vec> row = (*this)[i];
    Vec found = row.inverse_weight * absolute(y);
    if (c.qp.priced()) {
      const auto sides = row.complements(bounded, y);
      found = row.price > 0.0 ? (sides.slack > sides.lack ? row.violation(bounded) : Vec{}) : found;
    }
    return without_tails(i, found);
  }
};

TG_ON_CONTEXT TG_INLINE Inequalities<C> own_rows(const C& c) {
  return {c, c.inverse_weight, c.price};
}

// Calls body(first row, size) for each cone of these stages. Rows count from the first inequality.
template <class C, class Body>
TG_INLINE void for_each_cone_in(const C& c, int stages, Body&& body) {
  const std::int32_t* starts = c.qp.cone_starts;
  c.team.for_each(stages, c.nlp.shape.cones, [&](int t, int k) {
    body(t * c.qp.inequalities + starts[k], starts[k + 1] - starts[k]);
  });
}

template <class Team, class Real>
TG_INLINE Real tail_norm_of(const Team& team, const Real* cone, int size) {
  return tail_norm(team, size, [&](int i) { return cone[i]; });
}

// What the bounds apply to, from a vector of all rows. It holds until the next call.
TG_ON_CONTEXT TG_FN const Vec* bounded_values(const C& c, const typename C::Vec* rows) {
  const Vec* values = rows + c.dynamics_count;
  if (!c.qp.conic()) return values;
  c.copy(c.cone_work, values, c.inequality_count);
  for_each_cone_in(c, c.qp.nodes, [&](int head, int size) {
    Real* cone = c.reals(c.cone_work) + head;
    cone[0] -= tail_norm_of(c.team, cone, size);
  });
  return c.cone_work;
}

// Gives each row of a cone the sum of them all.
TG_ON_CONTEXT TG_FN void total_cones(const C& c, typename C::Vec* inequalities, int stages) {
  for_each_cone_in(c, stages, [&](int head, int size) {
    Real* cone = c.reals(inequalities) + head;
    Real tail{};
    for (int i = 1; i < size; ++i) tail += cone[i];
    const Real total = cone[0] + tail;
    for (int i = 0; i < size; ++i) cone[i] = total;
  });
}

// A cone's tail must lie along its multipliers, or be zero if those are inside their ball. With the
// multipliers (-m, y), y / m must be the projection of y / m + a / reach on the unit ball.
TG_ON_CONTEXT TG_FN void measure_tails(const C& c, const typename C::Vec* values,
                                       const typename C::Vec* multipliers,
                                       typename C::Vec* residuals) {
  for_each_cone_in(c, c.qp.nodes, [&](int head, int size) {
    const Real *a = c.reals(values) + head, *y = c.reals(multipliers) + head;
    Real* found = c.reals(residuals) + head;
    const Real reach = larger(tail_norm_of(c.team, a, size), 1.0);
    const auto pulls = y[0] < 0.0;
    const auto subgradient = [&](int i) { return pulls ? y[i] / -y[0] : Real{}; };
    for (int i = 1; i < size; ++i) found[i] = subgradient(i) + a[i] / reach;
    const Real length = larger(tail_norm_of(c.team, found, size), 1.0);
    for (int i = 1; i < size; ++i) {
      const Real miss = reach * absolute(subgradient(i) - found[i] / length);
      found[i] = pulls ? miss : one_where<Real>(y[i] != 0.0);
    }
  });
}

// The slacks of a solution with these rows' values, and their penalty.
TG_ON_CONTEXT TG_FN Vec penalty_of_slacks(const C& c, Inequalities<C> bounds,
                                          const typename C::Vec* rows, const typename C::Vec* y) {
  const Vec* bounded = bounded_values(c, rows);
  Vec total{};
  c.team.for_each(c.inequality_count, [&](int i) {
    total += bounds[i].penalty(bounds.slack(i, bounded[i], y[c.dynamics_count + i]));
  });
  return c.team.sum(total);
}

}  // namespace turbompc::TG_BUILD
