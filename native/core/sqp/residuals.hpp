// How far a point is from the KKT conditions. docs/method.md defines the two residuals.
//
// The line search has no Jacobians, so it only bounds the residuals from above. `full_residuals`
// adds up all the terms, from the matrices of a linearisation.
#pragma once

#include "rows.hpp"

namespace turbompc::TG_BUILD {

template <class Vec>
struct Residuals {
  Vec primal, dual;
  Vec least_dual;     // what `dual` could fall to, if its terms were all known
  Vec relative_dual;  // where the cost is steep, in hundredths of its slope

  TG_INLINE Vec error() const { return maximum(primal, dual); }
  // The error as it steers the method: a steep cost must not hide a growing violation.
  TG_INLINE Vec distance() const { return maximum(primal, relative_dual); }
};

TG_ON_CONTEXT TG_INLINE Vec usable_curvature(const C& c, int i, typename C::Vec curvature) {
  return c.on_free(i, finite(curvature) ? absolute(curvature) : Vec{});
}

// `terms` has the sum of the sizes of each row's terms. It and the rows' slopes are changed.
TG_ON_CONTEXT TG_FN Vec primal_residual_at(const C& c, const typename C::Vec* y,
                                           const Vectors<typename C::Vec>& at,
                                           typename C::Vec* terms) {
  const int first = c.dynamics_count;
  const bool sloped = c.nlp.shape.general > 0, conic = c.qp.conic();
  const auto bounds = own_rows(c);
  const Vec* bounded = bounded_values(c, at.rows);
  Vec* const tails = c.vecs(c.qp.row_work);
  if (conic) {
    total_cones(c, terms + first, c.qp.nodes);
    total_cones(c, at.row_slopes, c.qp.nodes);
    measure_tails(c, at.rows + first, y + first, tails);
  }
  Greatest<Vec> worst;
  c.team.for_each(first, [&](int i) {
    worst.add((absolute(at.rows[i]) - kRounding * terms[i]) * c.residual_units[i]);
  });
  c.team.for_each(c.inequality_count, [&](int i) {
    Vec residual;
    if (c.qp.priced()) {
      const auto sides = bounds[i].complements(bounded[i], y[first + i]);
      residual = absolute(minimum(sides.slack, sides.lack));
    } else {
      residual = bounds[i].residual(bounded[i], y[first + i]);
    }
    if (conic) residual = c.is_tail[i] != 0.0 ? tails[i] : residual;
    residual -= kRounding * terms[first + i];
    if (sloped) {
      const Vec steep = smaller(kOwnTerms * at.row_slopes[i], 1.0);
      residual /= steep > 0.0 ? steep : splat<Vec>(1.0);
    }
    worst.add(residual * c.residual_units[first + i]);
  });
  return worst.over(c.team);
}

template <class Vec>
struct DualTerms {
  Vec of_cost, of_all;  // the sums of the sizes of an entry's terms, or lower bounds of them
};

// `terms(i, slope, curvature)` gives the DualTerms of Vec i.
template <class C, class Vec, class Terms>
TG_INLINE Residuals<Vec> residuals_at(const C& c, const Vec* y, const Vectors<Vec>& at,
                                      Vec* row_terms, Vec degenerate, Terms terms) {
  const auto& team = c.team;
  const auto for_each_entry = [&](auto body) {
    team.for_each(c.variable_count, [&](int i) {
      const Vec slope = absolute(c.on_free(i, at.gradient[i]));
      const Vec curvature =
          c.nlp.quadratic ? c.first_curvature[i] : usable_curvature(c, i, at.curvature[i]);
      const Vec imbalance = absolute(c.on_free(i, at.gradient[i] + at.constraint_gradient[i]));
      body(slope, curvature, curvature > 0.0 ? curvature : slope, imbalance,
           terms(i, slope, curvature));
    });
  };

  Greatest<Vec> slopes, imbalances, of_cost;
  Vec curvatures{}, least_own = splat<Vec>(kInfinity);
  for_each_entry([&](Vec slope, Vec curvature, Vec own, Vec imbalance, DualTerms<Vec> sizes) {
    slopes.add(slope);
    imbalances.add(imbalance);
    of_cost.add(sizes.of_cost);
    curvatures = larger(curvatures, curvature);
    least_own = own > 0.0 ? smaller(least_own, own) : least_own;
  });
  team.for_each(c.inequality_count, [&](int i) {  // a soft row's multiplier is a slope of the cost
    of_cost.add(c.inverse_weight[i] > 0.0 ? absolute(y[c.dynamics_count + i]) : Vec{});
  });
  const Vec steepest = slopes.over(team), size = larger(steepest, team.max(curvatures));
  const Vec unit = size > 0.0 ? smaller(size, 1.0) : splat<Vec>(1.0);
  const Vec least_size = larger(-team.max(-least_own), kNegligible * unit);
  const Vec leverage = kLargestLeverage * of_cost.over(team);

  Greatest<Vec> excess;
  for_each_entry([&](Vec, Vec, Vec own, Vec imbalance, DualTerms<Vec> sizes) {
    const Vec noise = kRounding * minimum(sizes.of_all, leverage);
    const Vec judged_by = larger(larger(own, sizes.of_all), least_size);
    excess.add((imbalance - noise) / smaller(kOwnTerms * judged_by, unit));
  });
  const Vec extra = degenerate / smaller(kOwnTerms * least_size, unit);
  const Vec dual = maximum(excess.over(team), extra);
  return {primal_residual_at(c, y, at, row_terms), dual,
          maximum((imbalances.over(team) - kRounding * leverage) / unit, extra),
          dual / larger(steepest / 100.0, 1.0)};
}

// From the vectors at the trial point, which has the multipliers y.
TG_ON_CONTEXT TG_FN Residuals<Vec> trial_residuals(const C& c, const typename C::Vec* y,
                                                   typename C::Vec degenerate) {
  const auto& qp = c.qp;
  const int states = c.nlp.shape.states;
  Vec* const terms = c.vecs(qp.row_spare);
  c.fill(terms + c.dynamics_count - 1, 1, 0.0);
  c.team.for_each(c.nlp.shape.horizon, states, [&](int t, int i) {
    qp.row_spare[t * states + i] = absolute(c.reals(c.trial.z)[(t + 1) * qp.width + i]);
  });
  c.team.for_each(c.inequality_count, [&](int i) {
    terms[c.dynamics_count + i] = absolute(c.at_trial.rows[c.dynamics_count + i]);
  });
  return residuals_at(c, y, c.at_trial, terms, degenerate, [&](int i, Vec slope, Vec curvature) {
    const Vec size = slope + curvature * absolute(c.trial.z[i]);
    return DualTerms<Vec>{size, size};
  });
}

// At the base, from its linearisation.
TG_ON_CONTEXT TG_FN Residuals<Vec> full_residuals(C& c) {
  auto& qp = c.qp;
  const auto& team = c.team;
  const Shape& shape = c.nlp.shape;
  const Vectors<Vec>& at = c.at_base;
  Real *const z = c.reals(c.point.z), *const y = c.reals(c.point.y);
  Vec *const of_cost = c.vecs(qp.step), *const of_rows = c.vecs(qp.work);

  team.for_each(1, [&](int) { qp.diagonal_hessian = false; });
  multiply_hessian(team, qp, qp.step, z, Absolute{});
  c.fill(of_rows, c.variable_count, 0.0);
  add_transposed_rows(team, qp, qp.work, y, Absolute{});
  c.fill(at.constraint_gradient, c.variable_count, 0.0);
  add_transposed_rows(team, qp, c.reals(at.constraint_gradient), y);

  c.fill(c.vecs(qp.row_spare), c.row_count, 0.0);
  add_rows(team, qp, qp.row_spare, z, Absolute{});
  team.for_each(qp.nodes, qp.inequalities, [&](int t, int i) {
    const int row = t * qp.inequalities + i;
    Real& terms = qp.row_spare[qp.first_inequality + row];
    terms = (i < shape.general ? terms : Real{}) + absolute(qp.offsets[qp.first_inequality + row]);
    Real slope{};
    for (int j = 0; i < shape.general && j < shape.variables; ++j) {
      slope += absolute(qp.general[t][i * qp.width + j]);
    }
    c.reals(at.row_slopes)[row] = slope;
  });
  return residuals_at(c, c.point.y, at, c.vecs(qp.row_spare), Vec{}, [&](int i, Vec, Vec) {
    const Vec size = c.on_free(i, absolute(at.gradient[i]) + of_cost[i]);
    return DualTerms<Vec>{size, size + of_rows[i]};
  });
}

}  // namespace turbompc::TG_BUILD
