// The paper's ADMM: OSQP's splitting, with slack variables folded into the projection.
#pragma once

#include <cmath>

#include "termination.hpp"

namespace turbompc::TG_BUILD {

constexpr double kEqualityRhoFactor = 1e3;
constexpr double kSmallestAdmmRho = 1e-6;
constexpr double kLargestAdmmRho = 1e6;
constexpr int kAdmmCheckInterval = 5;  // a residual check costs as much as an iteration

// argmin over z of (rho/2) (z - v)^2 + the cost of z's violation, for Vec i of a row vector.
template <class Team, class Vec>
TG_INLINE Vec project_row(const Qp<Team>& qp, int i, Vec v, RowBounds<Vec> row, Vec rho) {
  const Vec nearest = clip(v, row.lower, row.upper), give = rho * row.inverse_weight;
  Vec excess = v - nearest;
  if (qp.priced()) excess -= clip(excess, -price_of(qp, i) / rho, price_of(qp, i) / rho);
  return nearest + give / (1.0 + give) * excess;
}

template <class Team>
struct Admm {
  using Q = Qp<Team>;
  using Real = typename Team::Real;
  using Vec = typename Team::Vec;
  using Mask = MaskOf<Vec>;

  Info<Vec> info;
  Vec rho;
  Mask stale;  // S has changed since it was factored
  int sweeps;

  TG_FN void start(const Team& team, Q& qp, const Settings& settings) {
    equilibrate(team, qp, settings, info);
    rho = splat<Vec>(settings.admm_rho);
    stale = info.running();
    sweeps = 0;
    team.for_each(qp.chunks, [&](int j) {
      Q::vecs(qp.proximal)[j] = metric_or(qp, j, info.continued, info.cost.scale);
    });
    set_weights(team, qp);
    for_each_row(team, qp, [&](int i, RowBounds<Vec> row) {
      const Vec weight = Q::vecs(qp.weight)[i];
      Q::vecs(qp.copy)[i] =
          project_row(qp, i, Q::vecs(qp.rows)[i] + Q::vecs(qp.y)[i] / weight, row, weight);
    });
    if (qp.conic()) project_cones(team, qp, info.running(), false);
  }

  TG_INLINE Vec shift(const Settings& settings) const {
    return settings.admm_sigma / info.cost.scale + info.regularisation;
  }

  // The primal update, solved for its change: S d = -(Px + q + A'(y + rho (Ax - z))).
  TG_FN void prepare(const Team& team, Q& qp, const Settings& settings) {
    team.for_each(qp.row_count, [&](int i) {
      const Vec gap = Q::vecs(qp.copy)[i] - Q::vecs(qp.rows)[i];
      Q::vecs(qp.row_work)[i] = Q::vecs(qp.weight)[i] * gap - Q::vecs(qp.y)[i];
    });
    const Vec regularisation = settings.purpose == Purpose::kStep ? info.regularisation : Vec{};
    team.for_each(qp.variable_count, [&](int i) {
      const Vec pull = regularisation * Q::vecs(qp.proximal)[i % qp.chunks] * Q::vecs(qp.x)[i];
      Q::vecs(qp.step)[i] = -(Q::vecs(qp.gradient)[i] + Q::vecs(qp.px)[i] + pull);
    });
    add_transposed_rows(team, qp, qp.step, qp.row_work);
  }

  TG_FN void advance(const Team& team, Q& qp, const Settings& settings, Mask factored) {
    stale = info.running() && !factored;
    raise_regularisation(stale, info);
    const Mask moving = info.running() && factored;
    sweep(team, qp, settings.admm_relaxation, moving);

    ++sweeps;
    const bool adapt = sweeps % settings.admm_rho_interval == 0;
    if (!adapt && sweeps % kAdmmCheckInterval != 0) return;
    const Vec primal_before = info.primal;
    measure_residuals(team, qp, settings, moving, info);
    const auto late = info.iterations > 0.5 * settings.max_iterations;
    judge(team, qp, settings, moving, info.primal > 0.99 * primal_before, late, info);
    if (adapt) adapt_rho(team, qp, settings, moving && info.running());
  }

 private:
  TG_FN void set_weights(const Team& team, Q& qp) const {
    for_each_row(team, qp, [&](int i, RowBounds<Vec> row) {
      const Vec inequality =
          finite(row.lower) || finite(row.upper) ? rho : splat<Vec>(kSmallestAdmmRho);
      Q::vecs(qp.weight)[i] = row.lower == row.upper ? kEqualityRhoFactor * rho : inequality;
    });
    if (!qp.conic()) return;
    for_each_cone(team, qp, [&](const Cone<Real>& cone) {
      const Real weight = cone.state.on != 0.0 ? team.entry(rho) : splat<Real>(kSmallestAdmmRho);
      for (int i = 0; i < cone.size; ++i) qp.weight[cone.row + i] = weight;
    });
  }

  // Finishes what project_row began: it leaves the cones' rows as they are, with no multipliers.
  TG_FN static void project_cones(const Team& team, Q& qp, Mask moving, bool with_multipliers) {
    const auto moves = mask_of_reals(team, moving);
    for_each_cone(team, qp, [&](const Cone<Real>& cone) {
      Real* v = qp.copy + cone.row;
      const Real compliance = 1.0 / qp.weight[cone.row];
      const Real radius = tail_norm(team, cone.size, [&](int i) { return v[i]; });
      const ConeForce<Real> force(cone.penalty(compliance), v[0], radius, radius - v[0]);
      for (int i = 0; i < cone.size; ++i) {
        const Real whole = i == 0 ? -force.pull : force.spread * v[i];
        const Real y = moves && cone.state.on != 0.0 ? whole : Real{};
        v[i] -= compliance * y;
        if (!with_multipliers) continue;
        qp.y[cone.row + i] += y;
        qp.row_work[cone.row + i] += y;
      }
    });
  }

  // Relaxation, projection and dual update. Leaves the change of the multipliers in row_work.
  TG_FN static void sweep(const Team& team, Q& qp, double alpha, Mask moving) {
    fill(team, qp.row_work, qp.row_count, 0.0);
    add_rows(team, qp, qp.row_work, qp.step);
    multiply_hessian(team, qp, qp.work, qp.step);
    team.for_each(qp.variable_count, [&](int i) {
      Q::vecs(qp.x)[i] += moving ? alpha * Q::vecs(qp.step)[i] : Vec{};
      Q::vecs(qp.px)[i] += moving ? alpha * Q::vecs(qp.work)[i] : Vec{};
    });
    for_each_row(team, qp, [&](int i, RowBounds<Vec> row) {
      const Vec weight = Q::vecs(qp.weight)[i], change = Q::vecs(qp.row_work)[i];
      const Vec value = Q::vecs(qp.rows)[i], y = Q::vecs(qp.y)[i], z = Q::vecs(qp.copy)[i];
      const Vec v = alpha * (value + change) + (1.0 - alpha) * z + y / weight;
      const Vec projected = project_row(qp, i, v, row, weight);
      const Vec next = moving ? weight * (v - projected) : y;
      Q::vecs(qp.rows)[i] = moving ? value + alpha * change : value;
      Q::vecs(qp.copy)[i] = moving ? projected : z;
      Q::vecs(qp.y)[i] = next;
      Q::vecs(qp.row_work)[i] = next - y;
    });
    if (qp.conic()) project_cones(team, qp, moving, true);
  }

  // rho *= sqrt(relative primal residual / relative dual residual), if that is a large change.
  TG_FN void adapt_rho(const Team& team, Q& qp, const Settings& settings, Mask which) {
    Vec primal{}, primal_size{}, dual{}, dual_size{};
    team.for_each(qp.row_count, [&](int i) {
      const Vec value = Q::vecs(qp.rows)[i], z = Q::vecs(qp.copy)[i];
      primal = larger(primal, absolute(value - z));
      primal_size = larger(primal_size, larger(absolute(value), absolute(z)));
    });
    fill(team, qp.work, qp.variable_count, 0.0);
    add_transposed_rows(team, qp, qp.work, qp.y);
    team.for_each(qp.shape.pinned, [&](int j) { qp.work[j] = -(qp.gradient[j] + qp.px[j]); });
    const Vec regularisation = settings.purpose == Purpose::kStep ? info.regularisation : Vec{};
    team.for_each(qp.variable_count, [&](int i) {
      const Vec x = Q::vecs(qp.x)[i], q = Q::vecs(qp.gradient)[i], aty = Q::vecs(qp.work)[i];
      const Vec px = Q::vecs(qp.px)[i] + regularisation * Q::vecs(qp.proximal)[i % qp.chunks] * x;
      dual = larger(dual, absolute(px + q + aty));
      dual_size = larger(larger(dual_size, absolute(q)), larger(absolute(px), absolute(aty)));
      primal_size = larger(primal_size, absolute(x));  // the dynamics rows hold no constant term
    });
    const Vec primal_ratio = team.max(primal), dual_ratio = team.max(dual);
    const Vec numerator = primal_ratio * team.max(dual_size);
    const Vec factor = team.sqrt(numerator / (dual_ratio * team.max(primal_size)));
    const Vec wanted = clip(rho * factor, kSmallestAdmmRho, kLargestAdmmRho);
    const double ratio = settings.admm_rho_ratio;
    const Mask changing = which && (wanted > ratio * rho || ratio * wanted < rho);
    if (!team.any(changing)) return;
    rho = changing ? wanted : rho;
    stale = stale || changing;
    set_weights(team, qp);
  }
};

}  // namespace turbompc::TG_BUILD
