// The strips of S (see assembly.hpp) for all stages at once, which keeps a large team busy.
#pragma once

#include "assembly.hpp"

namespace turbompc::TG_BUILD {

// Equally spaced blocks, one for each stage. With a zero step, all stages share one.
struct Stages {
  Block<double> first;
  int step;

  TG_INLINE Block<double> operator[](int t) const {
    return {first.data + std::ptrdiff_t{t} * step, first.stride};
  }
  TG_INLINE Stages from(int t, int column) const { return {(*this)[t].from(0, column), step}; }
};

TG_INLINE Stages stages_of(const Stack<double>& stack, int stride) {
  return {{stack.data, stride}, stack.count > 1 ? int(stack.size) : 0};
}

// c_t += a_t' diag(w_t) b_t for t < count, where a and b have `depth` rows and n columns. A member
// takes one column of a panel. With kUpper, entries below the diagonal may or may not be updated.
template <class Team>
TG_FN void add_weighted_products(const Team& team, Part part, Stages c, Stages a, Block<double> w,
                                 Stages b, int count, int depth, int n) {
  for (int first = 0; first < n; first += kPanel) {
    const int skipped = part == Part::kUpper ? first : 0;
    with_count<kPanel>(n - first, [&](auto rows) {
      constexpr int kRows = decltype(rows)::value;
      team.for_each(count, n - skipped, [&](int t, int offset) {
        const Block<double> target = c[t].from(first, skipped + offset);
        const Block<double> left = a[t].from(0, first), right = b[t].from(0, skipped + offset);
        double sum[kRows];
        TG_UNROLL for (int i = 0; i < kRows; ++i) sum[i] = target[i][0];
        TG_KEEP_LOOP for (int k = 0; k < depth; ++k) {
          // An inactive row. A comparison of the bits is no float64 instruction.
          if (bit_cast<std::int64_t>(w[t][k]) == 0) continue;
          const double weighted = w[t][k] * right[k][0];
          TG_UNROLL for (int i = 0; i < kRows; ++i) sum[i] += left[k][i] * weighted;
        }
        TG_UNROLL for (int i = 0; i < kRows; ++i) target[i][0] = sum[i];
      });
    });
  }
}

// The strips that S would have without inequalities if its horizon were `last`.
template <class Team>
TG_FN void assemble_first_strips(const Team& team, const Qp<Team>& qp, double shift, Stages strips,
                                 int last) {
  const int n = qp.shape.variables, states = qp.shape.states;
  const bool implicit = qp.implicit(), coupled = qp.coupled();
  const Block<double> weight{qp.weight, states};
  const Stages leaving = stages_of(qp.dynamics, n), arriving = stages_of(qp.next_dynamics, n);
  const Stages cross = stages_of(qp.cross, n), coupling = strips.from(0, n);

  team.for_each(last + 1, n, [&](int t, int j) {
    const Block<double> own = strips[t];
    const Block<double> hessian{qp.hessian_at(t < last ? t : qp.shape.horizon), n};
    for (int i = 0; i < n; ++i) own[i][j] = hessian[i][j];
    own[j][j] += shift * qp.proximal[j];
    if (t > 0 && !implicit && j < states) own[j][j] += weight[t - 1][j];
  });
  team.for_each(last, coupled_variables(qp), [&](int t, int j) {
    TG_KEEP_LOOP for (int i = 0; i < n; ++i) {
      double entry = coupled ? cross[t][i][j] : 0.0;
      if (!implicit && j < states) entry -= weight[t][j] * leaving[t][j][i];
      coupling[t][i][j] = entry;
    }
  });
  const auto add = [&](Part part, Stages target, Stages left, Stages right) {
    add_weighted_products(team, part, target, left, weight, right, last, states, n);
  };
  add(Part::kUpper, strips, leaving, leaving);
  if (!implicit) return;
  add(Part::kUpper, strips.from(1, 0), arriving, arriving);
  add(Part::kWhole, coupling, leaving, arriving);
}

// Makes three strips into those of the whole horizon: the first, the interior ones and the last.
template <class Team>
TG_FN void repeat_interior_strip(const Team& team, Stages strips, int horizon, int n) {
  team.for_each(n, n, [&](int i, int j) { strips[horizon][i][j] = strips[2][i][j]; });
  team.for_each(strips.step, [&](int i) {
    const double entry = strips[1].data[i];
    for (int t = 2; t < horizon; ++t) strips[t].data[i] = entry;
  });
}

template <class Team>
TG_FN void add_inequalities_to_strips(const Team& team, const Qp<Team>& qp, Stages strips) {
  const Shape& shape = qp.shape;
  const Block<double> weight{qp.weight + qp.first_inequality, qp.inequalities};
  for (int t = 0; qp.turned && t < qp.nodes; ++t) add_turned_cones(team, qp, t, strips[t]);
  if (shape.general > 0) {
    const Stages g = stages_of(qp.general, shape.variables);
    add_weighted_products(team, Part::kUpper, strips, g, weight, g, qp.nodes, shape.general,
                          shape.variables);
  }
  // Two bound rows may share a variable, so a stage's rows stay with one member.
  team.for_each(qp.nodes, [&](int t) {
    for (int i = 0; i < shape.bounds; ++i) {
      strips[t][qp.bounded[i]][qp.bounded[i]] += weight[t][shape.general + i];
    }
  });
}

template <class Team>
TG_INLINE void assemble_strips(const Team& team, const Qp<Team>& qp, double shift, Stages strips) {
  const int horizon = qp.shape.horizon;
  const bool repeats = time_invariant(qp) && horizon > 2;
  assemble_first_strips(team, qp, shift, strips, repeats ? 2 : horizon);
  if (repeats) repeat_interior_strip(team, strips, horizon, qp.shape.variables);
  add_inequalities_to_strips(team, qp, strips);
}

}  // namespace turbompc::TG_BUILD
