// How far an iterate is from the KKT conditions. docs/method.md defines the residuals.
//
// Each entry is judged against its own terms. Adding those up takes as long as an iteration, so the
// residuals are first bounded from above without them, which decides most problems.
#pragma once

#include "info.hpp"

namespace turbompc::TG_BUILD {

constexpr double kRounding = 1e-14;  // of a residual's terms: what float64 cannot resolve
// An entry whose own terms are small must come within this many tolerances of them.
constexpr double kOwnTerms = 100;
constexpr double kNegligible = 1e-12;  // of the cost's size: smaller terms count as this large
// Multipliers explain rounding only while their terms are within this factor of the cost's.
constexpr double kLargestLeverage = 1e6;
// A derivative's residuals are relative to its solution's length, times the curvature. One huge
// weight may raise that curvature no further than this.
constexpr double kStiffest = 1e3;
// In reverse mode the rows' residuals reach the gradient times the changes of the multipliers.
// Neither residual counts for less than this share of that.
constexpr double kGradientShare = 1e-3;
constexpr double kQuickMeasurements = 2;  // most solves need no more

// A violation this far inside the tolerance activates no row, or rounding could flip a weakly
// active row for ever.
template <class V>
TG_INLINE V margin_for(const Settings& settings, V magnitude) {
  return 1e-3 * settings.primal_tolerance * smaller(magnitude, 1.0);
}

template <class Team, class Vec = typename Team::Vec>
TG_INLINE Vec row_margin(const Qp<Team>& qp, const Settings& settings, int row) {
  return margin_for(settings, Qp<Team>::vecs(qp.magnitude)[row]);
}

// A row that has a multiplier must lie on that bound, moved by its slack; any other, inside.
template <class Vec>
TG_INLINE Vec row_residual(Vec value, Vec y, RowBounds<Vec> row) {
  const Vec relaxed = value - row.inverse_weight * y;
  const Vec nearest =
      y > 0.0 ? row.upper : (y < 0.0 ? row.lower : clip(value, row.lower, row.upper));
  return absolute(relaxed - nearest);
}

// The same with a price. Of the slack, and of what the multiplier lacks to pay for it, neither may
// be negative, and one must be zero.
template <class V>
TG_INLINE V priced_residual(V value, V y, RowBounds<V> row, V price) {
  const V violation = absolute(value - clip(value, row.lower, row.upper));
  const V slack = y > 0.0 ? value - row.upper : (y < 0.0 ? row.lower - value : violation);
  const V lack = slack - row.inverse_weight * (absolute(y) - price);
  const V noise = kRounding * row.inverse_weight * price;
  const V unit = 1.0 + row.inverse_weight * smaller(price, 1.0);
  return absolute(smaller(slack, (lack - clip(lack, -noise, noise)) / unit));
}

// A row with tiny coefficients is judged as if they were of size one.
template <class V>
TG_INLINE V judged_residual(V residual, V terms, V magnitude) {
  return larger(residual - kRounding * terms, 0.0) * larger(invert_power_of_two(magnitude), 1.0);
}

template <class Team, class Real, class Vec = typename Team::Vec>
TG_FN Vec residual_with_prices_or_cones(const Team& team, const Qp<Team>& qp, const Real* terms) {
  using Q = Qp<Team>;
  Norm<Vec> rows;
  for_each_row(team, qp, [&](int i, RowBounds<Vec> row) {
    const Vec y = finite(row.lower) || finite(row.upper) ? Q::vecs(qp.y)[i] : Vec{};
    const Vec residual = priced_residual(Q::vecs(qp.rows)[i], y, row, price_of(qp, i));
    rows.add(
        judged_residual(residual, terms ? Q::vecs(terms)[i] : Vec{}, Q::vecs(qp.magnitude)[i]));
  });
  for_each_cone(team, qp, [&](const Cone<Real>& cone) {
    const Alignment<Real> at(team, qp, cone);
    const RowBounds<Real> head{Real{}, splat<Real>(kInfinity), cone.inverse_weight};
    Real worst = priced_residual(at.v[0] - at.radius, at.y[0], head, cone.price), size{};
    for (int i = 1; i < cone.size; ++i) worst = larger(worst, at.residual(i));
    for (int i = 0; terms && i < cone.size; ++i) size += terms[cone.row + i];
    const Real judged = judged_residual(worst, size, qp.magnitude[cone.row]);
    rows.add(splat<Vec>(cone.state.on != 0.0 ? judged : Real{}));
  });
  return rows.over(team);
}

// `terms` has the sum of the sizes of each row's terms. Without it, no rounding is forgiven.
template <class Team, class Terms, class Vec = typename Team::Vec>
TG_FN Vec primal_residual(const Team& team, const Qp<Team>& qp, Terms terms) {
  using Q = Qp<Team>;
  const typename Team::Real* given = terms;
  if (qp.priced() || qp.conic()) return residual_with_prices_or_cones(team, qp, given);
  Norm<Vec> rows;
  for_each_row(team, qp, [&](int i, RowBounds<Vec> row) {
    const Vec residual = row_residual(Q::vecs(qp.rows)[i], Q::vecs(qp.y)[i], row);
    const Vec size = std::is_null_pointer_v<Terms> ? Vec{} : Q::vecs(given)[i];
    rows.add(judged_residual(residual, size, Q::vecs(qp.magnitude)[i]));
  });
  return rows.over(team);
}

template <class Vec>
struct DualUnits {
  Vec whole;   // for an entry whose own terms are of the cost's size
  Vec length;  // times a variable's curvature, a term of its entry

  TG_INLINE Vec of(Vec own) const {
    return smaller(kOwnTerms * larger(own, kNegligible * whole), whole);
  }
};

// An upper bound that needs no products. With the Lagrangian's gradient in qp.work, it leaves the
// size of each variable's own cost in qp.spare.
template <class Team, class Vec>
TG_FN Vec dual_residual_by_sizes(const Team& team, Qp<Team>& qp, Purpose purpose, Vec least,
                                 DualUnits<Vec> units) {
  using Q = Qp<Team>;
  gather_curvatures(team, qp, qp.spare);
  Norm<Vec> dual;
  team.for_each(qp.variable_count, [&](int i) {
    Vec& size = Q::vecs(qp.spare)[i];
    size = units.length * larger(own_size(size, cost_slope(qp, i), purpose), least);
    dual.add(Q::vecs(qp.work)[i] / units.of(size));
  });
  return dual.over(team);
}

// After that, with the terms of each entry added up.
template <class Team, class Vec>
TG_FN Vec dual_residual_by_terms(const Team& team, Qp<Team>& qp, DualUnits<Vec> units) {
  using Q = Qp<Team>;
  multiply_hessian(team, qp, qp.step, qp.x, Absolute{});
  team.for_each(qp.variable_count,
                [&](int i) { Q::vecs(qp.step)[i] += absolute(cost_slope(qp, i)); });
  clear_pinned(team, qp, qp.step);
  Norm<Vec> soft;  // these multipliers are slopes of the cost
  for_each_row(team, qp, [&](int i, RowBounds<Vec> row) {
    soft.add(row.inverse_weight > 0.0 ? Q::vecs(qp.y)[i] : Vec{});
  });
  const Vec most =
      kLargestLeverage * larger(norm(team, qp.step, qp.variable_count), soft.over(team));
  add_transposed_rows(team, qp, qp.step, qp.y, Absolute{});
  Norm<Vec> dual;
  team.for_each(qp.variable_count, [&](int i) {
    const Vec terms = Q::vecs(qp.step)[i];
    const Vec unit = units.of(larger(Q::vecs(qp.spare)[i], terms));
    dual.add(larger(absolute(Q::vecs(qp.work)[i]) - kRounding * smaller(terms, most), 0.0) / unit);
  });
  return dual.over(team);
}

// Updates the residuals of the problems in `which`, from x, px, rows and y.
template <class Team, class Vec>
TG_FN void measure_residuals(const Team& team, Qp<Team>& qp, const Settings& settings,
                             MaskOf<Vec> which, Info<Vec>& info) {
  using Q = Qp<Team>;
  team.for_each(qp.variable_count, [&](int i) { Q::vecs(qp.work)[i] = cost_slope(qp, i); });
  clear_pinned(team, qp, qp.work);
  const CostSize<Vec>& cost = info.cost;
  DualUnits<Vec> units{splat<Vec>(1.0), splat<Vec>(1.0)};
  Vec row_unit = splat<Vec>(1.0);
  if (settings.purpose == Purpose::kDerivative) {
    const Vec length = larger(norm(team, qp.x, qp.variable_count), info.right_rows);
    const Vec least = info.right_side / larger(cost.curvature, 1.0);
    units.length = larger(length, least) > 0.0 ? larger(length, least) : units.length;
    units.whole =
        units.length * (cost.curvature > 0.0 ? smaller(cost.curvature, kStiffest) : cost.scale);
    const Vec force = larger(norm(team, qp.y, qp.row_count), info.right_side) / kGradientShare;
    const Vec reach = force / qp.asked(kMultiplierChange);
    units.whole = force > 0.0 ? smaller(units.whole, force) : units.whole;
    row_unit = reach > 0.0 ? smaller(units.length, reach) : units.length;
  } else if (team.any(cost.curvature < 1.0)) {
    const Vec size = larger(norm(team, qp.work, qp.variable_count), cost.curvature);
    units.whole = size > 0.0 ? smaller(size, 1.0) : splat<Vec>(1.0);
  }
  if (settings.purpose == Purpose::kStep) {
    team.for_each(qp.nodes, qp.chunks, [&](int t, int j) {
      const int i = t * qp.chunks + j;
      Q::vecs(qp.work)[i] += info.regularisation * Q::vecs(qp.proximal)[j] * Q::vecs(qp.x)[i];
    });
  }
  add_transposed_rows(team, qp, qp.work, qp.y);
  const Vec imbalance = norm(team, qp.work, qp.variable_count);
  Vec primal = primal_residual(team, qp, nullptr) / row_unit;
  Vec dual = imbalance / units.of(units.length * cost.least);

  info.measurements += which ? splat<Vec>(1.0) : Vec{};
  const auto late = which && info.measurements > kQuickMeasurements;
  const auto rounded = late && primal > settings.primal_tolerance;
  if (team.any(rounded)) {
    team.for_each(qp.row_count,
                  [&](int i) { Q::vecs(qp.row_spare)[i] = absolute(Q::vecs(qp.rows)[i]); });
    add_rows(team, qp, qp.row_spare, qp.x, Absolute{});
    primal = rounded ? primal_residual(team, qp, qp.row_spare) / row_unit : primal;
  }
  const auto doubted = which && dual > settings.dual_tolerance;
  if (team.any(doubted)) {
    const Vec by_sizes = dual_residual_by_sizes(team, qp, settings.purpose, cost.least, units);
    dual = doubted ? by_sizes : dual;
    const auto close = imbalance <= settings.dual_tolerance * units.whole;
    const auto open = doubted && (late || close) && dual > settings.dual_tolerance;
    if (team.any(open)) dual = open ? dual_residual_by_terms(team, qp, units) : dual;
  }
  info.primal = which ? primal : info.primal;
  info.dual = which ? dual : info.dual;
}

}  // namespace turbompc::TG_BUILD
