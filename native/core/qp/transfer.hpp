// Moves problems between the caller's arrays and the core's layout, and checks what has arrived.
#pragma once

#include "../linalg/operators.hpp"

namespace turbompc::TG_BUILD {

// The last Vec of a padded vector: rows that are free and at rest, variables that are zero.
template <class Team>
TG_FN void fill_padding(const Team& team, Qp<Team>& qp) {
  if constexpr (Team::kSpan > 1) {
    using Real = typename Team::Real;
    Real* const vectors[] = {qp.x, qp.px, qp.work};
    for (Real* vector : vectors) fill(team, vector, qp.variable_count, 0.0);
    const int ends[] = {qp.dynamics_count, qp.row_count};
    for (const int end : ends) fill(team, qp.magnitude + (end - 1) * Team::kSpan, 1, 1.0);
    if (qp.inequalities == 0) return;
    const int last = (qp.row_count - qp.dynamics_count - 1) * Team::kSpan;
    fill(team, qp.lower + last, 1, -kInfinity);
    fill(team, qp.upper + last, 1, kInfinity);
    fill(team, qp.inverse_weight + last, 1, 0.0);
    if (qp.priced()) fill(team, qp.price + last, 1, 0.0);
  }
}

// The matrices, and everything else that the caller gives.
template <class Team>
TG_FN void load(const Team& team, Qp<Team>& qp) {
  using Real = typename Team::Real;
  const Shape& shape = qp.shape;
  const int n = shape.variables;
  const auto stack = [&](const Stack<Real>& target, Input input, int rows) {
    team.load(target.data, qp.width, input, target.count * rows, n);
  };
  // An input may have one row for all stages.
  const auto vector = [&](Real* target, int stride, Input input, int stages, int size) {
    const int given = shape.stages[input];
    team.load(target, stride, input, given, size);
    team.for_each(stages - given, stride,
                  [&](int t, int j) { target[(t + 1) * stride + j] = target[j]; });
  };
  const auto inequalities = [&](Real* target, Input input) {
    vector(target, qp.inequalities, input, qp.nodes, qp.inequalities);
  };
  const auto all_rows = [&](Real* target, Input of_dynamics, Input of_inequalities) {
    if constexpr (Team::kSpan > 1) {
      fill(team, target + (qp.dynamics_count - 1) * Team::kSpan, 1, 0.0);
      fill(team, target + (qp.row_count - 1) * Team::kSpan, 1, 0.0);
    }
    vector(target, shape.states, of_dynamics, shape.horizon, shape.states);
    inequalities(target + qp.first_inequality, of_inequalities);
  };

  fill_padding(team, qp);
  team.load(qp.request, kRequestSize, kRequest, 1, kRequestSize);
  stack(qp.hessian, kHessian, n);
  stack(qp.cross, kCross, n);
  stack(qp.dynamics, kDynamics, shape.states);
  stack(qp.next_dynamics, kNextDynamics, shape.states);
  stack(qp.general, kGeneral, shape.general);
  vector(qp.gradient, qp.width, kGradient, qp.nodes, n);
  all_rows(qp.offsets, kDefects, kValues);
  all_rows(qp.y, kCostates, kMultipliers);
  inequalities(qp.inverse_weight, kInverseWeight);
  if (qp.priced()) inequalities(qp.price, kPrice);
  inequalities(qp.lower, kLower);
  inequalities(qp.upper, kUpper);
  team.load(qp.x, qp.width, kStart, shape.stages[kStart], n);
  team.load(qp.metric, qp.width, kMetric, shape.stages[kMetric], n);
}

// Its sum over the team is zero if all entries are finite. Four sums hide the latency of each.
template <class Team, class Real, class Vec = typename Team::Vec>
TG_FN Vec poison_in(const Team& team, const Real* vector, int count) {
  const Vec* entries = Qp<Team>::vecs(vector);
  Vec sums[4] = {};
  team.for_each(count / 4, [&](int i) {
    TG_UNROLL for (int k = 0; k < 4; ++k) sums[k] += entries[4 * i + k] * 0.0;
  });
  team.for_each(count % 4, [&](int i) { sums[0] += entries[count - 1 - i] * 0.0; });
  return (sums[0] + sums[1]) + (sums[2] + sums[3]);
}

// The same for the matrices of the first stages.
template <class Team, class Vec = typename Team::Vec>
TG_FN Vec poison_in_matrices(const Team& team, const Qp<Team>& qp, int stages) {
  const Stack<typename Team::Real>* const stacks[] = {&qp.hessian, &qp.cross, &qp.dynamics,
                                                      &qp.next_dynamics, &qp.general};
  Vec poison{};
  for (const auto* stack : stacks) {
    const int count = stack->count < stages ? stack->count : stages;
    poison += poison_in(team, stack->data, int(count * stack->size / Team::kSpan));
  }
  return poison;
}

// Zeroes the multipliers and the free variables. The result's sum is zero if x is then finite.
template <class Team, class Vec = typename Team::Vec>
TG_FN Vec forget_start(const Team& team, Qp<Team>& qp, MaskOf<Vec> which) {
  using Q = Qp<Team>;
  using Real = typename Team::Real;
  const auto chosen = team.entry(which ? splat<Vec>(1.0) : Vec{}) != 0.0;
  team.for_each(qp.nodes * qp.width - qp.shape.pinned, [&](int i) {
    Real& x = qp.x[qp.shape.pinned + i];
    x = chosen ? Real{} : x;
  });
  team.for_each(qp.row_count, [&](int i) { Q::vecs(qp.y)[i] = which ? Vec{} : Q::vecs(qp.y)[i]; });
  Vec poison{};
  team.for_each(qp.chunks, [&](int j) { poison += Q::vecs(qp.x)[j] * 0.0; });
  return poison;
}

// Finds P x and the rows' values at the start. Returns whether the problem is made of numbers:
// nothing NaN, and only bounds infinite. Of the matrices it checks only the first stages.
template <class Team, class Vec = typename Team::Vec>
TG_FN MaskOf<Vec> take_start(const Team& team, Qp<Team>& qp, Purpose purpose, int checked_stages) {
  using Q = Qp<Team>;
  using Real = typename Team::Real;
  const Shape& shape = qp.shape;
  const int n = shape.variables, inequality_count = qp.row_count - qp.dynamics_count;
  Vec poison = poison_in(team, qp.gradient, qp.variable_count) +
               poison_in(team, qp.offsets, qp.row_count) +
               poison_in(team, qp.inverse_weight, inequality_count) +
               poison_in(team, qp.price, qp.priced() ? inequality_count : 0);
  poison += poison_in_matrices(team, qp, checked_stages);
  team.for_each(inequality_count, [&](int i) {
    poison += smaller(Q::vecs(qp.upper)[i], 0.0) * 0.0 + larger(Q::vecs(qp.lower)[i], 0.0) * 0.0;
  });

  Real off_diagonal{};
  team.for_each(qp.hessian.count, n, [&](int t, int i) {
    if (team.any(splat<Vec>(off_diagonal) != 0.0)) return;
    for (int j = i + 1; j < n; ++j) off_diagonal += absolute(qp.hessian[t][i * qp.width + j]);
  });
  const bool diagonal = !team.any(team.sum(splat<Vec>(off_diagonal)) != 0.0);
  team.for_each(1, [&](int) { qp.diagonal_hessian = diagonal; });

  const bool started = shape.stages[kStart] > 0;
  Vec in_start = poison_in(team, qp.y, qp.row_count);
  if (started) {
    in_start += poison_in(team, qp.x, qp.variable_count);
  } else {
    fill(team, qp.x, qp.variable_count, 0.0);
    fill(team, qp.px, qp.variable_count, 0.0);
  }
  copy(team, qp.rows, qp.offsets, qp.row_count);
  const auto cold = team.sum(in_start) != 0.0 || qp.asked(kColdStart) != 0.0;
  poison += purpose == Purpose::kWhole && team.any(cold) ? forget_start(team, qp, cold) : in_start;
  if (started) {
    multiply_hessian(team, qp, qp.px, qp.x);
    add_rows(team, qp, qp.rows, qp.x);
  }
  return team.sum(poison) == 0.0;
}

template <class Team>
TG_FN void store(const Team& team, const Qp<Team>& qp) {
  const Shape& shape = qp.shape;
  team.store(kSolution, qp.x, qp.width, qp.nodes, shape.variables);
  team.store(kSolvedCostates, qp.y, shape.states, shape.horizon, shape.states);
  team.store(kSolvedMultipliers, qp.y + qp.first_inequality, qp.inequalities, qp.nodes,
             qp.inequalities);
}

}  // namespace turbompc::TG_BUILD
