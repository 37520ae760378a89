// Finds what keeps a problem from being solved: its first value that is not finite, or else its
// worst violation, in the user's units.
//
// A stage's suspects are the pinned variables, the cost, each defect, and each inequality.
#pragma once

#include "state.hpp"

namespace turbompc::TG_BUILD {

template <class Real>
struct Diagnosis {
  Real suspect, stage, violation;
};

// Leaves each inequality's violation in qp.row_work. Returns whether any exceeds the tolerance.
TG_ON_CONTEXT TG_FN Mask measure_inequalities(const C& c) {
  const auto& qp = c.qp;
  const auto bounds = own_rows(c);
  const Vec* bounded = bounded_values(c, c.at_trial.rows);
  c.team.for_each(c.inequality_count, [&](int i) {
    const Inequality<Vec> row = bounds[i];
    const Vec over = row.violation(bounded[i]);
    const Mask counts = row.hard() || row.lower > row.upper || !finite(over);
    c.vecs(qp.row_work)[i] =
        row.inverse_weight != row.inverse_weight ? row.inverse_weight : (counts ? over : Vec{});
  });
  Real worst{};
  c.team.for_each(qp.nodes, qp.inequalities, [&](int t, int i) {
    worst = larger(worst, qp.row_work[t * qp.inequalities + i] *= c.nlp.row_scale[i]);
  });
  return c.team.max(splat<Vec>(worst)) > c.options.tolerance;
}

// From the vectors at the trial point. Every member of the team finds the same.
TG_ON_CONTEXT TG_FN Diagnosis<Real> diagnose(const C& c, const State<typename C::Vec>& state) {
  const auto& qp = c.qp;
  const int states = c.nlp.shape.states;
  // In an infeasible plan, a constraint says more than the dynamics that share its violation.
  const auto only_constraints =
      c.for_reals(measure_inequalities(c) && state.outcome.status == double{kInfeasible});
  const Real least = only_constraints ? splat<Real>(c.options.tolerance) : Real{};
  const Real of_others = only_constraints ? Real{} : splat<Real>(1.0);

  const Real pinned = c.team.entry(state.pinned_finite ? Vec{} : splat<Vec>(kInfinity));
  Diagnosis<Real> found{Real{}, Real{}, pinned};
  // Times zero, what is not finite stays so.
  const auto consider = [&](int t, int suspect, Real size) {
    size = size == size ? size : splat<Real>(kInfinity);
    const auto worse = size > larger(found.violation, least);
    if (!c.team.any(splat<Vec>(worse ? splat<Real>(1.0) : Real{}) != 0.0)) return;
    found.suspect = worse ? splat<Real>(double(suspect)) : found.suspect;
    found.stage = worse ? splat<Real>(double(t)) : found.stage;
    found.violation = worse ? size : found.violation;
  };
  for (int t = 0; t < qp.nodes; ++t) {
    Vec slopes{};
    for (int j = 0; j < qp.chunks; ++j) slopes += c.at_trial.gradient[t * qp.chunks + j];
    consider(t, 1, 0.0 * (c.reals(c.at_trial.stage_costs)[t] + c.team.fold(slopes)));
    for (int i = 0; i < states && t < c.nlp.shape.horizon; ++i) {
      const Real defect = absolute(c.reals(c.at_trial.rows)[t * states + i]);
      consider(t, 2 + i, of_others * c.nlp.state_scale[i] * defect);
    }
    for (int i = 0; i < qp.inequalities; ++i) {
      consider(t, 2 + states + i, qp.row_work[t * qp.inequalities + i]);
    }
  }
  found.violation = finite(found.violation) ? found.violation : splat<Real>(kNan);
  return found;
}

// A stall that the scales do not explain is put down to a kink, if there may be one.
TG_ON_CONTEXT TG_FN Vec stall_of(const C& c, const Outcome<typename C::Vec>& outcome) {
  const Vec stall = outcome.status == double{kMaxIterations} ? outcome.stall : Vec{};
  const Mask of_scales = stall == double{sqp::kScales};
  if (!c.nlp.rough || !c.team.any(of_scales)) return stall;
  const Mask well_scaled = c.largest(c.point.z, c.variable_count) < rules::scale::kWellScaled;
  return of_scales && well_scaled ? splat<Vec>(double{sqp::kKink}) : stall;
}

}  // namespace turbompc::TG_BUILD
