// Farkas's lemma, with the last change of the multipliers as its certificate dy.
//
// Over the hard rows, every feasible x* has (A'dy)'(x - x*) >= gap. So a gap with A'dy = 0 proves
// that there is none.
#pragma once

#include "residuals.hpp"

namespace turbompc::TG_BUILD {

// A small A'dy shows that no feasible point lies within this many times the iterate's size.
constexpr double kInfeasibleDistance = 1e6;
constexpr double kCancellation = 1e-3;

// Sets aside, in cone_values, the part of dy that the hard cones can use: for them, dy'(b, a) <= 0
// if |dy_a| <= -dy_b. Returns its share of the gap.
template <class Team, class Real, class Vec = typename Team::Vec>
TG_FN Vec gap_of_cones(const Team& team, Qp<Team>& qp, const Settings& settings, const Real* dy) {
  Real gap{};
  for_each_cone(team, qp, [&](const Cone<Real>& cone) {
    const Real *change = dy + cone.row, *v = qp.rows + cone.row;
    const Real radius = tail_norm(team, cone.size, [&](int i) { return change[i]; });
    const ConeForce<Real> polar(Penalty<Real>{splat<Real>(1.0), Real{}, Real{}}, change[0], radius,
                                radius - change[0]);
    const auto counts = cone.state.on != 0.0 && cone.inverse_weight == 0.0;
    const Real room = margin_for(settings, qp.magnitude[cone.row]);
    for (int i = 0; i < cone.size; ++i) {
      const Real kept = counts ? (i == 0 ? -polar.pull : polar.spread * change[i]) : Real{};
      qp.cone_values[cone.slot + i] = kept;
      gap += kept * v[i] - absolute(kept) * (room + kRounding * absolute(v[i]));
    }
  });
  return sum_of_reals(team, gap);
}

// Whether dy leaves no feasible point within reach, even with the rows a rounding error wider.
// Leaves A'dy in qp.work.
template <class Team, class Real, class Vec = typename Team::Vec>
TG_FN MaskOf<Vec> excludes_nearby_points(const Team& team, Qp<Team>& qp, const Settings& settings,
                                         Real* dy) {
  using Q = Qp<Team>;
  const Vec of_cones = qp.conic() ? gap_of_cones(team, qp, settings, dy) : Vec{};
  Vec gap{};
  for_each_row(team, qp, [&](int i, RowBounds<Vec> row) {
    Vec& change = Q::vecs(dy)[i];
    const Vec bound = change > 0.0 ? row.upper : row.lower;
    const auto counts = row.inverse_weight == 0.0 && finite(bound);
    change = counts ? change : Vec{};
    const Vec value = Q::vecs(qp.rows)[i];
    const Vec room = row_margin(qp, settings, i) + kRounding * absolute(value);
    gap += counts ? change * (value - bound) - absolute(change) * room : Vec{};
  });
  if (qp.conic()) put_back_cones(team, qp, dy);
  fill(team, qp.work, qp.variable_count, 0.0);
  add_transposed_rows(team, qp, qp.work, dy);
  Vec leverage{}, size = splat<Vec>(1.0);
  team.for_each(qp.nodes, qp.chunks, [&](int t, int j) {
    const int i = t * qp.chunks + j;
    const Vec scale = Q::vecs(qp.column_scale)[j];
    leverage += absolute(Q::vecs(qp.work)[i]) * scale;
    size = larger(size, absolute(Q::vecs(qp.x)[i]) * invert_power_of_two(scale));
  });
  gap = team.sum(gap) + of_cones;
  leverage = team.sum(leverage);
  return gap > kInfeasibleDistance * team.max(size) * leverage;
}

// Whether each entry of A'dy, in qp.work, is small because terms cancel, and not because they are
// small themselves. Where a state must grow beyond reach, dy only fades along the horizon. It may
// fade towards the start, as it does for a stable plant: the terms of later stages count too.
template <class Team, class Real, class Vec = typename Team::Vec>
TG_FN MaskOf<Vec> cancels(const Team& team, Qp<Team>& qp, Real* dy) {
  using Q = Qp<Team>;
  fill(team, qp.step, qp.variable_count, 0.0);
  add_transposed_rows(team, qp, qp.step, dy, Absolute{});
  Vec failures{};
  team.for_each(qp.chunks, [&](int j) {
    Vec terms{};
    for (int t = qp.nodes - 1; t >= 0; --t) {
      terms = larger(terms, Q::vecs(qp.step)[t * qp.chunks + j]);
      const Vec left = absolute(Q::vecs(qp.work)[t * qp.chunks + j]);
      failures += left <= kCancellation * terms ? Vec{} : splat<Vec>(1.0);
    }
  });
  return team.sum(failures) == 0.0;
}

// For the problems in `which`, with dy in row_work. To start a recovery in SQP, it is enough
// that no feasible point is near.
template <class Team, class Vec = typename Team::Vec>
TG_FN MaskOf<Vec> proves_infeasibility(const Team& team, Qp<Team>& qp, const Settings& settings,
                                       MaskOf<Vec> which) {
  using Q = Qp<Team>;
  const MaskOf<Vec> far = excludes_nearby_points(team, qp, settings, qp.row_work) && which;
  const MaskOf<Vec> enough = qp.asked(kNeedsProof) == 0.0;
  if (!team.any(far && !enough)) return far;
  MaskOf<Vec> proved = cancels(team, qp, qp.row_work);
  proved = proved || enough;
  const auto size = [&](int i) {
    return absolute(Q::vecs(qp.row_work)[i]) * Q::vecs(qp.magnitude)[i];
  };
  Vec largest{};
  team.for_each(qp.row_count, [&](int i) { largest = larger(largest, size(i)); });
  largest = team.max(largest);
  // A small entry may be noise or part of the proof, so dy is also tried without them.
  const double shares[] = {1e-12, 1e-9, 1e-6};
  for (const double share : shares) {
    if (!team.any(far && !proved)) break;
    team.for_each(qp.row_count, [&](int i) {
      Q::vecs(qp.row_work)[i] = size(i) > share * largest ? Q::vecs(qp.row_work)[i] : Vec{};
    });
    fill(team, qp.work, qp.variable_count, 0.0);
    add_transposed_rows(team, qp, qp.work, qp.row_work);
    const MaskOf<Vec> cancelled = cancels(team, qp, qp.row_work);
    proved = proved || cancelled;
  }
  return far && proved;
}

}  // namespace turbompc::TG_BUILD
