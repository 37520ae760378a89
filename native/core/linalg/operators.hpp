// Products with the QP's matrices: P, and A = (dynamics rows, general rows, bound rows).
#pragma once

#include "blocks.hpp"

namespace turbompc::TG_BUILD {

template <class Real>
struct AtStage {
  Stack<Real> stack;
  TG_INLINE const Real* operator()(int t) const { return stack[t]; }
};

// out = P v
template <class Team, class Real, class Entry = AsIs>
TG_FN void multiply_hessian(const Team& team, const Qp<Team>& qp, Real* out, Real* v,
                            Entry entry = {}) {
  const int n = qp.shape.variables, horizon = qp.shape.horizon;
  const Block<Real> result{out, qp.width}, stages{v, qp.width};
  if (qp.diagonal_hessian) {
    team.for_each(qp.nodes, [&](int t) {
      const Real* block = qp.hessian_at(t);
      for (int j = 0; j < n; ++j) result[t][j] = entry(block[j * (qp.width + 1)] * stages[t][j]);
    });
  } else {
    fill(team, out, qp.variable_count, 0.0);
    const auto block = [&](int t) { return qp.hessian_at(t); };
    add_transposed_products(team, result, block, stages, qp.nodes, n, qp.chunks, entry);
  }
  if (qp.coupled()) {
    const AtStage<Real> cross{qp.cross};
    add_products(team, result, cross, stages.from(1, 0), horizon, n, qp.chunks, entry);
    add_transposed_products(team, result.from(1, 0), cross, stages, horizon, n, qp.chunks, entry);
  }
}

// out += A v
template <class Team, class Real, class Entry = AsIs>
TG_FN void add_rows(const Team& team, const Qp<Team>& qp, Real* out, Real* v, Entry entry = {}) {
  const Shape& shape = qp.shape;
  const Block<Real> stages{v, qp.width}, defects{out, shape.states};
  const Block<Real> values{out + qp.first_inequality, qp.inequalities};
  add_products(team, defects, AtStage<Real>{qp.dynamics}, stages, shape.horizon, shape.states,
               qp.chunks, entry);
  if (qp.implicit()) {
    add_products(team, defects, AtStage<Real>{qp.next_dynamics}, stages.from(1, 0), shape.horizon,
                 shape.states, qp.chunks, entry);
  } else {
    team.for_each(shape.horizon, shape.states,
                  [&](int t, int i) { defects[t][i] += entry(-stages[t + 1][i]); });
  }
  add_products(team, values, AtStage<Real>{qp.general}, stages, qp.nodes, shape.general, qp.chunks,
               entry);
  team.for_each(qp.nodes, shape.bounds, [&](int t, int i) {
    values[t][shape.general + i] += entry(stages[t][qp.bounded[i]]);
  });
}

template <class Team, class Real>
TG_INLINE void clear_pinned(const Team& team, const Qp<Team>& qp, Real* variables) {
  team.for_each(qp.shape.pinned, [&](int j) { variables[j] = Real{}; });
}

// out += A' y, and then zero on the pinned variables.
template <class Team, class Real, class Entry = AsIs>
TG_FN void add_transposed_rows(const Team& team, const Qp<Team>& qp, Real* out, Real* y,
                               Entry entry = {}) {
  const Shape& shape = qp.shape;
  const Block<Real> stages{out, qp.width}, costates{y, shape.states};
  const Block<Real> multipliers{y + qp.first_inequality, qp.inequalities};
  add_transposed_products(team, stages, AtStage<Real>{qp.dynamics}, costates, shape.horizon,
                          shape.states, qp.chunks, entry);
  if (qp.implicit()) {
    add_transposed_products(team, stages.from(1, 0), AtStage<Real>{qp.next_dynamics}, costates,
                            shape.horizon, shape.states, qp.chunks, entry);
  } else {
    team.for_each(shape.horizon, shape.states,
                  [&](int t, int i) { stages[t + 1][i] += entry(-costates[t][i]); });
  }
  add_transposed_products(team, stages, AtStage<Real>{qp.general}, multipliers, qp.nodes,
                          shape.general, qp.chunks, entry);
  // Two bound rows may share a variable, so a stage's rows stay with one member.
  team.for_each(qp.nodes, [&](int t) {
    for (int i = 0; i < shape.bounds; ++i) {
      stages[t][qp.bounded[i]] += entry(multipliers[t][shape.general + i]);
    }
  });
  clear_pinned(team, qp, out);
}

}  // namespace turbompc::TG_BUILD
