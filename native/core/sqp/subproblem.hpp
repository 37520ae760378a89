// The first half of an SQP iteration: linearise, and solve the QP.
#pragma once

#include "residuals.hpp"
#include "scales.hpp"

namespace turbompc::TG_BUILD {

constexpr double kSwitchedOff = 1e100;  // as an inverse weight

// What a QP is made from, beside the point.
template <class Vec>
struct Model {
  Vec exact;  // one if the Hessian is the Lagrangian's, else zero
  Vec regularisation;
  Vec restoring;  // one or zero
  Vec spent;      // one if the last restoration ended at a minimum of the violation
  Vec goal;       // the infeasibility at which a restoration may end
  CostScales<Vec> scales;
  Vec pull;  // the weight of the centring

  // The Hessian is found with the multipliers divided by this, and the QP multiplies it back.
  TG_INLINE Vec cost_weight() const {
    return restoring != 0.0 ? rules::restoration::kCostShare / scales.steepest : splat<Vec>(1.0);
  }
};

// Its step and its new multipliers are in the QP.
template <class Vec>
struct Subproblem {
  Model<Vec> model;  // with the scales grown
  Vec cost;          // at the base, with the centring
  Info<Vec> info;
  Residuals<Vec> at_base;  // with all of their terms; only if some problem asked for them
  MaskOf<Vec> restoring;

  TG_INLINE MaskOf<Vec> broken() const {
    return info.status == double{kNonFinite} || !finite(cost);
  }
  TG_INLINE MaskOf<Vec> infeasible() const { return info.status == double{kInfeasible}; }
};

// The rows as the QP has them.
TG_ON_CONTEXT TG_INLINE Inequalities<C> rows_of(const C& c,
                                                const Subproblem<typename C::Vec>& sub) {
  if (!c.team.any(sub.restoring)) return own_rows(c);
  return {c, c.relaxed_inverse_weight, c.relaxed_price};
}

// The pull on the bounded controls towards the middle of their range: its share of the cost at z.
// Its slope is added to any `gradient`.
TG_ON_CONTEXT TG_FN Vec centring(const C& c, const Model<typename C::Vec>& model,
                                 const typename C::Vec* z, typename C::Vec* gradient = nullptr) {
  const Mask pulled = model.pull > 0.0;
  if (!c.team.any(pulled)) return Vec{};
  Vec total{};
  c.team.for_each(c.qp.nodes, c.qp.chunks, [&](int t, int j) {
    const int i = t * c.qp.chunks + j;
    const Vec lower = c.box.lower[i], upper = c.box.upper[i];
    const Mask counts = pulled && c.is_control[j] != 0.0 && finite(upper - lower);
    const Vec offset = z[i] - (lower + upper) / 2.0;
    const Vec slope = model.pull * model.scales.typical * offset * (1.0 / (c.room[j] * c.room[j]));
    total += counts ? slope * offset : Vec{};
    if (gradient) gradient[i] = counts ? gradient[i] + slope : gradient[i];
  });
  return c.team.sum(total) / 2.0;
}

// Which Hessian a problem gets never depends on its neighbours, to the last bit: each has its own
// code. The steady one stays as three stages unless the QP would regularise it.
TG_ON_CONTEXT TG_FN void linearise(C& c, const Model<typename C::Vec>& model,
                                   MaskOf<typename C::Vec> wanted) {
  const Nlp& nlp = c.nlp;
  const auto& team = c.team;
  const Mask exact = model.exact != 0.0;
  const auto use_hessian = [&](const Stack<Real>& stack) {
    team.for_each(1, [&](int) { c.qp.hessian = stack; });
  };
  if (!nlp.uses_lagrangian_hessian) return c.evaluate(sqp::kOfCost, c.point, c.at_base);
  if (nlp.uses_cost_hessian && team.any(wanted && !exact)) {
    c.evaluate(sqp::kOfCost, c.point, c.at_base);
    const bool alone = !team.any(wanted && (exact || model.regularisation > 0.0));
    use_hessian(nlp.steady_hessian && alone ? c.steady_hessian : c.whole_hessian);
    if (alone) return;
    const int count = nlp.steady_hessian ? int(c.whole_hessian.size / C::Team::kSpan) : 0;
    team.for_each(c.qp.nodes, count, [&](int t, int i) {
      const int stage = t == 0 ? 0 : (t < nlp.shape.horizon ? 1 : 2);
      c.vecs(c.whole_hessian[t])[i] = c.vecs(c.steady_hessian[stage])[i];
    });
    if (team.any(wanted && exact)) c.evaluate(sqp::kOfLagrangian, c.point, c.at_base, exact);
    return;
  }
  // A problem that is still on the cost's Hessian shows the Lagrangian's no multipliers.
  const Vec factor = 1.0 / model.cost_weight();
  team.for_each(c.row_count, [&](int i) { c.seen[i] = exact ? factor * c.point.y[i] : Vec{}; });
  c.evaluate(sqp::kOfLagrangian, {c.point.z, c.seen}, c.at_base);
  use_hessian(c.whole_hessian);
}

// A restoration sets the cost aside, with the problem's own soft rows, and softens the hard ones.
TG_ON_CONTEXT TG_FN void relax(C& c, MaskOf<typename C::Vec> restoring) {
  const auto& qp = c.qp;
  const auto chosen = c.for_reals(restoring);
  c.team.for_each(c.variable_count, [&](int i) {
    c.at_base.gradient[i] = restoring ? Vec{} : c.at_base.gradient[i];
  });
  c.team.for_each(c.inequality_count, [&](int i) {
    c.relaxed_inverse_weight[i] = c.inverse_weight[i];
    if (qp.priced()) c.relaxed_price[i] = restoring ? Vec{} : c.price[i];
  });
  c.team.for_each(qp.nodes, qp.inequalities, [&](int t, int i) {
    const Real size = c.reals(c.row_sizes)[i], unit = size > 0.0 ? size : splat<Real>(1.0);
    const Real give = i < c.nlp.shape.general ? unit * unit / rules::restoration::kWeight : Real{};
    Real& weight = c.reals(c.relaxed_inverse_weight)[t * qp.inequalities + i];
    weight = chosen ? (weight == 0.0 ? give : splat<Real>(kSwitchedOff)) : weight;
  });
}

template <class Vec>
struct QpRequest {
  Vec wanted, regularisation, multiplier_change, cold_start, needs_proof, restoration, deadline;
};

// Solves the QP whose matrices, gradient and offsets are in place, from the base's multipliers
// unless it is a derivative's. One that has a start begins at the base's variables.
TG_ON_CONTEXT TG_FN Info<Vec> solve_qp(C& c, Inequalities<C> bounds,
                                       QpRequest<typename C::Vec> request) {
  static_assert(sizeof(request) == (kDeadline + 1) * sizeof(Vec));
  auto& qp = c.qp;
  if (c.nlp.affine) request.needs_proof = splat<Vec>(1.0);
  c.team.for_each(kDeadline + 1, [&](int i) {
    qp.request[i] = c.team.entry(reinterpret_cast<const Vec*>(&request)[i]);
  });
  fill_padding(c.team, qp);
  c.team.for_each(c.inequality_count, [&](int i) {
    const Inequality<Vec> row = bounds[i];
    c.vecs(qp.lower)[i] = row.lower;
    c.vecs(qp.upper)[i] = row.upper;
    c.vecs(qp.inverse_weight)[i] = row.inverse_weight;
    if (qp.priced()) c.vecs(qp.price)[i] = row.price;
  });
  if (c.nlp.settings.purpose == Purpose::kDerivative) {
    c.fill(c.vecs(qp.y), c.row_count, 0.0);
  } else {
    c.copy(c.vecs(qp.y), c.point.y, c.row_count);
  }
  if (c.is_a_qp()) c.copy(c.vecs(qp.x), c.point.z, c.variable_count);
  Info<Vec> info = c.qp_solver.solve(c.team, c.nlp.settings);
  info.iterations = info.all_iterations();
  return info;
}

// `regrow` marks the problems whose scales are due, and `remeasure` asks for the base's residuals.
TG_ON_CONTEXT TG_FN Subproblem<Vec> solve_subproblem(C& c, const Model<typename C::Vec>& model,
                                                     MaskOf<typename C::Vec> wanted,
                                                     MaskOf<typename C::Vec> regrow,
                                                     MaskOf<typename C::Vec> remeasure,
                                                     typename C::Vec deadline) {
  Subproblem<Vec> sub{};
  sub.model = model;
  sub.restoring = wanted && model.restoring != 0.0;
  linearise(c, model, wanted);
  if (c.team.any(remeasure)) sub.at_base = full_residuals(c);
  if (c.qp.has_metric()) {
    grow_scales(c, regrow, sub.model.scales);
    const Vec weight =
        sub.restoring ? splat<Vec>(rules::restoration::kWeight) : sub.model.scales.typical;
    c.team.for_each(c.qp.chunks, [&](int j) {
      c.vecs(c.qp.metric)[j] = c.is_variable[j] != 0.0 ? weight / (c.sizes[j] * c.sizes[j]) : Vec{};
    });
  }
  sub.cost = c.sum(c.at_base.stage_costs, c.cost_count) +
             centring(c, sub.model, c.point.z, c.at_base.gradient);
  if (c.team.any(sub.restoring)) relax(c, sub.restoring);
  QpRequest<Vec> request{};
  request.wanted = one_where<Vec>(wanted);
  request.regularisation = wanted ? model.regularisation : Vec{};
  request.needs_proof = model.spent;
  request.restoration = sub.restoring ? model.cost_weight() : Vec{};
  request.deadline = deadline;
  sub.info = solve_qp(c, rows_of(c, sub), request);
  return sub;
}

}  // namespace turbompc::TG_BUILD
