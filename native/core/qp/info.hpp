// What both methods share: the start and the end of a solve, and regularisation.
#pragma once

#include "cones.hpp"
#include "metric.hpp"
#include "scaling.hpp"
#include "transfer.hpp"

namespace turbompc::TG_BUILD {

constexpr double kLargestRegularisation = 1e12;
constexpr int kAllStages = std::numeric_limits<int>::max();

// Per-problem scalars. Each is updated only while its problem runs, so that a problem's answer
// does not depend on how long its neighbours take.
template <class Vec>
struct Info {
  Vec status, iterations, measurements;
  Vec earlier_iterations;  // of a method that was tried first
  Vec primal, dual;        // residuals, in units of which the tolerances are a fraction
  Vec regularisation;
  MaskOf<Vec> continued;  // the regularisation started from an earlier QP's
  CostSize<Vec> cost;
  Vec fixed_violation;         // of the rows that no step can change
  Vec right_side, right_rows;  // norms of a derivative's right-hand side

  TG_INLINE MaskOf<Vec> running() const { return status == double{kRunning}; }

  TG_INLINE Vec all_iterations() const { return earlier_iterations + iterations; }
  TG_INLINE Vec reported_primal() const { return larger(primal, fixed_violation); }

  TG_INLINE void stop(MaskOf<Vec> which, Status why) {
    status = which && running() ? splat<Vec>(double(why)) : status;
  }
};

template <class Vec>
struct RowBounds {
  Vec lower, upper, inverse_weight;
};

// -1 or 1 for a value beyond a bound by more than the margin, 1 for an equality, and else 0.
template <class Vec>
TG_INLINE Vec side_of(Vec v, RowBounds<Vec> row, Vec margin) {
  const Vec below = v < row.lower - margin ? splat<Vec>(-1.0) : Vec{};
  return v > row.upper + margin || row.lower == row.upper ? splat<Vec>(1.0) : below;
}

// Calls body(i, row, bounds) for Vec i of the inequalities, which is Vec `row` of a row vector.
template <class Team, class Body, class Vec = typename Team::Vec>
TG_INLINE void for_each_inequality(const Team& team, const Qp<Team>& qp, Body&& body) {
  using Q = Qp<Team>;
  team.for_each(qp.row_count - qp.dynamics_count, [&](int i) {
    body(i, qp.dynamics_count + i,
         RowBounds<Vec>{Q::vecs(qp.lower)[i], Q::vecs(qp.upper)[i], Q::vecs(qp.inverse_weight)[i]});
  });
}

// Calls body(i, bounds) for each Vec of rows.
template <class Team, class Body, class Vec = typename Team::Vec>
TG_INLINE void for_each_row(const Team& team, const Qp<Team>& qp, Body&& body) {
  team.for_each(qp.dynamics_count, [&](int i) { body(i, RowBounds<Vec>{{}, {}, give_of(qp, i)}); });
  for_each_inequality(team, qp, [&](int, int row, RowBounds<Vec> bounds) { body(row, bounds); });
}

// For Vec i of a row vector.
template <class Team, class Vec = typename Team::Vec>
TG_INLINE Vec price_of(const Qp<Team>& qp, int i) {
  return qp.priced() && i >= qp.dynamics_count ? Qp<Team>::vecs(qp.price)[i - qp.dynamics_count]
                                               : Vec{};
}

template <class Team, class Vec = typename Team::Vec>
TG_FN Vec norm(const Team& team, const typename Team::Real* vector, int count) {
  Norm<Vec> result;
  team.for_each(count, [&](int i) { result.add(Qp<Team>::vecs(vector)[i]); });
  return result.over(team);
}

// A hard row of stage 0 on pinned variables alone is a fact, not a constraint. If it holds, it is
// dropped: left in, it would take a share of the multipliers, and so of the derivative.
template <class Team, class Vec = typename Team::Vec>
TG_FN Vec drop_fixed_rows(const Team& team, Qp<Team>& qp, double acceptable) {
  using Real = typename Team::Real;
  const Shape& shape = qp.shape;
  Real worst{};
  team.for_each(qp.inequalities, [&](int i) {
    Real freedom = qp.inverse_weight[i];
    if (i >= shape.general) {
      freedom += qp.bounded[i - shape.general] < shape.pinned ? 0.0 : 1.0;
    } else {
      for (int j = shape.pinned; j < shape.variables; ++j) {
        freedom += absolute(qp.general[0][i * qp.width + j]);
      }
    }
    const int row = qp.first_inequality + i;
    const Real violation = larger(qp.lower[i] - qp.rows[row], qp.rows[row] - qp.upper[i]);
    const auto dropped = freedom == 0.0 && violation <= acceptable;
    worst = dropped ? larger(worst, violation) : worst;
    qp.lower[i] = dropped ? splat<Real>(-kInfinity) : qp.lower[i];
    qp.upper[i] = dropped ? splat<Real>(kInfinity) : qp.upper[i];
  });
  return team.max(splat<Vec>(worst));
}

// A variable that nothing depends on, such as the last control, has derivative zero.
template <class Team, class Vec = typename Team::Vec>
TG_FN void ignore_unused_variables(const Team& team, Qp<Team>& qp) {
  using Q = Qp<Team>;
  for_each_row(team, qp, [&](int i, RowBounds<Vec> row) {
    Q::vecs(qp.row_work)[i] = row.lower == row.upper ? splat<Vec>(1.0) : Vec{};
  });
  team.for_each(qp.nodes, qp.shape.variables, [&](int t, int j) {
    qp.work[t * qp.width + j] = absolute(qp.hessian_at(t)[j * (qp.width + 1)]);
  });
  add_transposed_rows(team, qp, qp.work, qp.row_work, Absolute{});
  team.for_each(qp.variable_count, [&](int i) {
    Q::vecs(qp.gradient)[i] = Q::vecs(qp.work)[i] == 0.0 ? Vec{} : Q::vecs(qp.gradient)[i];
  });
}

template <class Team, class Vec = typename Team::Vec>
TG_FN Info<Vec> begin(const Team& team, Qp<Team>& qp, const Settings& settings,
                      int checked_stages = kAllStages) {
  using Q = Qp<Team>;
  const bool derivative = settings.purpose == Purpose::kDerivative;
  Info<Vec> info{};
  info.status = splat<Vec>(double{kRunning});
  info.primal = info.dual = splat<Vec>(kNan);
  info.regularisation = qp.asked(kFirstRegularisation);
  info.stop(qp.asked(kWanted) == 0.0, kSolved);
  info.stop(!take_start(team, qp, settings.purpose, checked_stages), kNonFinite);

  const double acceptable = derivative ? kInfinity : settings.acceptable_violation;
  Vec fixed = qp.conic() ? open_cones(team, qp, acceptable) : Vec{};
  fixed = larger(fixed, drop_fixed_rows(team, qp, acceptable));
  Vec crossed{};
  team.for_each(qp.row_count - qp.dynamics_count, [&](int i) {
    const Vec lower = Q::vecs(qp.lower)[i], upper = Q::vecs(qp.upper)[i];
    Vec& y = Q::vecs(qp.y)[qp.dynamics_count + i];
    y = finite(y > 0.0 ? upper : lower) ? y : Vec{};
    crossed = larger(crossed, lower - upper);
  });
  if (qp.conic()) put_back_cones(team, qp, qp.y);
  crossed = team.max(crossed);
  info.primal = info.running() && crossed > 0.0 ? crossed : info.primal;
  info.stop(crossed > 0.0, kInfeasible);

  if (derivative) {
    ignore_unused_variables(team, qp);
    Norm<Vec> rows;
    for_each_row(team, qp, [&](int i, RowBounds<Vec> row) {
      const Vec scaled = Q::vecs(qp.rows)[i] / (1.0 + row.inverse_weight);
      rows.add(row.lower == row.upper ? scaled : Vec{});
    });
    info.right_side = norm(team, qp.gradient, qp.variable_count);
    info.right_rows = rows.over(team);
  } else {
    info.fixed_violation = fixed;
  }
  if (qp.has_metric()) soften_dynamics(team, qp);
  info.continued = info.regularisation > 0.0;
  if (qp.has_metric()) convexify(team, qp);
  return info;
}

// After `begin`. Without `rows_too`, every variable and row has the size one.
template <class Team, class Vec>
TG_FN void equilibrate(const Team& team, Qp<Team>& qp, const Settings& settings, Info<Vec>& info,
                       bool rows_too = true) {
  if (rows_too) {
    scale_columns(team, qp);
    measure_rows(team, qp);
  } else {
    fill(team, qp.column_scale, qp.chunks, 1.0);
    fill(team, qp.magnitude, qp.row_count, 1.0);
  }
  info.cost = measure_cost(team, qp, settings.purpose);
  if (qp.has_metric()) count_metric(team, qp, info.continued, info.cost);
}

// A failed factorisation is the test for negative curvature. From zero, the search is coarse.
template <class Vec>
TG_FN void raise_regularisation(MaskOf<Vec> which, Info<Vec>& info) {
  const Vec now = info.regularisation;
  const Vec raised = now < 1e-6 ? splat<Vec>(1e-6) : (now < 1e-4 ? 100.0 * now : 8.0 * now);
  info.regularisation = which ? (info.continued ? 4.0 * now : raised) : now;
  info.stop(info.regularisation > kLargestRegularisation, kNonFinite);
}

template <class Team, class Vec>
TG_FN void finish(const Team& team, const Qp<Team>& qp, const Info<Vec>& info) {
  store(team, qp);
  team.report(kStatus, info.status);
  team.report(kIterations, info.all_iterations());
  team.report(kPrimalResidual, info.reported_primal());
  team.report(kDualResidual, info.dual);
  team.report(kRegularisation, info.regularisation);
}

}  // namespace turbompc::TG_BUILD
