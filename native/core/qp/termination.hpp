// When a QP ends, and with which status.
#pragma once

#include "infeasibility.hpp"
#include "residuals.hpp"

namespace turbompc::TG_BUILD {

constexpr double kLateDerivative = 1e3;  // tolerances, at which it is good enough
constexpr double kQuickDerivative = 3;   // iterations from zero, which gather no rounding errors
constexpr double kNearBound = 1e-9;

// Whether any inequality is active, violated or nearly so.
template <class Team, class Vec = typename Team::Vec>
TG_FN MaskOf<Vec> touches_bounds(const Team& team, const Qp<Team>& qp) {
  using Q = Qp<Team>;
  Vec touches{};
  team.for_each(qp.row_count - qp.dynamics_count, [&](int i) {
    const Vec value = Q::vecs(qp.rows)[qp.dynamics_count + i];
    const Vec room = smaller(Q::vecs(qp.upper)[i] - value, value - Q::vecs(qp.lower)[i]);
    const auto clear =
        room > kNearBound * (1.0 + absolute(value)) && Q::vecs(qp.y)[qp.dynamics_count + i] == 0.0;
    touches = clear ? touches : splat<Vec>(1.0);
  });
  return team.max(touches) > 0.0;
}

// Puts each free variable exactly on its active hard bound, and inside the others. Returns the
// problems in which that moved a variable; their px and rows are then out of date.
template <class Team, class Vec = typename Team::Vec>
TG_FN MaskOf<Vec> move_inside_bounds(const Team& team, Qp<Team>& qp, MaskOf<Vec> which) {
  using Real = typename Team::Real;
  const Shape& shape = qp.shape;
  if (shape.bounds == 0) return MaskOf<Vec>{};
  const auto chosen = team.entry(which ? splat<Vec>(1.0) : Vec{}) != 0.0;
  Real moved{};
  // Two rows may bound one variable, so a stage stays with one member, and the clipping comes last.
  team.for_each(qp.nodes, [&](int t) {
    const auto place = [&](auto position) {
      for (int i = 0; i < shape.bounds; ++i) {
        if (t == 0 && qp.bounded[i] < shape.pinned) continue;
        const int row = t * qp.inequalities + shape.general + i;
        const Real offset = qp.offsets[qp.first_inequality + row];
        Real& x = qp.x[t * qp.width + qp.bounded[i]];
        const Real wanted = position(x, qp.lower[row] - offset, qp.upper[row] - offset,
                                     qp.y[qp.first_inequality + row]);
        const Real next = chosen && qp.inverse_weight[row] == 0.0 ? wanted : x;
        moved = larger(moved, absolute(next - x));
        x = next;
      }
    };
    place([](Real x, Real lower, Real upper, Real y) {
      return y > 0.0 ? upper : (y < 0.0 ? lower : x);
    });
    place([](Real x, Real lower, Real upper, Real) { return clip(x, lower, upper); });
  });
  return team.max(splat<Vec>(moved)) > 0.0;
}

// The methods update px and rows by each step's change, so those carry the rounding errors of
// every point on the way. This finds them afresh from x.
template <class Team, class Vec = typename Team::Vec>
TG_FN void recompute_products(const Team& team, Qp<Team>& qp, MaskOf<Vec> which) {
  using Q = Qp<Team>;
  multiply_hessian(team, qp, qp.work, qp.x);
  team.for_each(qp.variable_count, [&](int i) {
    Q::vecs(qp.px)[i] = which ? Q::vecs(qp.work)[i] : Q::vecs(qp.px)[i];
  });
  copy(team, qp.row_spare, qp.offsets, qp.row_count);
  add_rows(team, qp, qp.row_spare, qp.x);
  team.for_each(qp.row_count, [&](int i) {
    Q::vecs(qp.rows)[i] = which ? Q::vecs(qp.row_spare)[i] : Q::vecs(qp.rows)[i];
  });
}

// Stops the problems in `which` whose new residuals decide them. `stalled` marks a primal residual
// that has stopped falling, and `late` a method that expects no better; row_work holds the last
// change of the multipliers. Returns the problems that seemed solved until they were moved onto
// their bounds.
template <class Team, class Vec>
TG_FN MaskOf<Vec> judge(const Team& team, Qp<Team>& qp, const Settings& settings, MaskOf<Vec> which,
                        MaskOf<Vec> stalled, MaskOf<Vec> late, Info<Vec>& info) {
  const double relaxed = settings.purpose == Purpose::kDerivative ? kLateDerivative : 1.0;
  Vec leniency = late ? splat<Vec>(relaxed) : splat<Vec>(1.0);
  const auto acceptable = [&] { return info.primal <= leniency * settings.acceptable_violation; };
  const auto converged = [&] {
    return (info.primal <= settings.primal_tolerance || (stalled && acceptable())) &&
           info.dual <= leniency * settings.dual_tolerance;
  };
  info.stop(which && !finite(info.primal + info.dual), kNonFinite);
  const auto suspect = which && info.running() && stalled && !acceptable();
  if (team.any(suspect)) {
    recompute_products(team, qp, suspect);
    const auto proved = proves_infeasibility(team, qp, settings, suspect);
    // Dependent rows agree only as well as the plan was solved, so a derivative can do no better.
    leniency = proved ? splat<Vec>(relaxed) : leniency;
    info.stop(proved && !acceptable(), kInfeasible);
  }

  const auto candidate = which && info.running() && converged();
  if (!team.any(candidate)) return candidate;
  // The verdict is on the point that is returned. SQP gives its own, after the step.
  const double quick = settings.purpose == Purpose::kDerivative ? kQuickDerivative : 1.0;
  auto outdated = candidate && info.iterations > quick;
  auto moved = outdated || (candidate && touches_bounds(team, qp));
  if (team.any(moved)) moved = move_inside_bounds(team, qp, moved);
  if (settings.purpose == Purpose::kWhole) outdated = outdated || moved;
  if (settings.purpose != Purpose::kStep && team.any(outdated)) {
    recompute_products(team, qp, outdated);
    measure_residuals(team, qp, settings, outdated, info);
  }
  info.stop(candidate && converged(), kSolved);
  return moved && info.running();
}

}  // namespace turbompc::TG_BUILD
