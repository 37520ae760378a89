// Newton's method on the augmented Lagrangian: a proximal method of multipliers.
//
// For multipliers y and a centre c it minimises, with v = Ax + y / rho,
//   x'Px/2 + q'x + (sigma/2) |x - c|^2 + sum of (w/2) dist(v, [lower, upper])^2,
// where w = 1 / (1/rho + 1 / slack weight). A Newton step that keeps the active set lands on the
// minimum, and then y and c move there. prices.hpp and cone_model.hpp have the other penalties.
#pragma once

#include "cone_model.hpp"
#include "continuation.hpp"
#include "termination.hpp"

namespace turbompc::TG_BUILD {

constexpr double kSigma = 1e-7;
constexpr double kRho = 1e7;
// Unguarded steps change many rows at once and usually settle in a few, but they can cycle. After
// this many, the line is searched, and the inequalities' rho climbs again from kGentleRho.
constexpr double kUnguardedSteps = 10;
constexpr double kGentleRho = 10;
constexpr double kRhoGrowth = 100;
// With prices or cones, a solve that misses this often in a row follows continuation.hpp, once.
// The width narrows after each step that is nearly whole. Chosen on minimum-fuel and l1 problems.
constexpr double kSlowSteps = 30;
constexpr double kPathRho = 1e4;
constexpr double kFirstWidth = 10, kLastWidth = 1e-7, kNarrowing = 0.25;
constexpr double kCentredStep = 0.9;
constexpr double kLargestBalance = 1e16;
// A solve is late once it has had time to try every useful balance, and its residuals have stopped
// halving. It must not wait longer: with an indefinite Hessian they may slowly grow again.
constexpr double kPatience = 20;
constexpr double kIdleUpdates = 10;
constexpr int kLineSearchSteps = 60;

// With Plain, it has no code for prices and cones.
template <class Team, bool Plain = false>
struct Newton {
  using Q = Qp<Team>;
  using Vec = typename Team::Vec;
  using Mask = MaskOf<Vec>;

  Info<Vec> info;
  Vec level;            // the inequalities' rho
  Vec balance;          // multiplies sigma and every rho: larger favours the primal residual
  Vec misses;           // steps that changed the active set
  Vec milestone, idle;  // the residuals when they last halved, and the multiplier updates since
  Mask stale;           // S has changed since it was factored
  Vec streak;           // misses in a row, until there have been kSlowSteps
  Vec width;            // of the continuation, or zero
  Vec equality_compliance, inequality_compliance;  // 1 / rho for a row of magnitude one

  TG_FN void start(const Team& team, Q& qp, const Settings& settings) {
    equilibrate(team, qp, settings, info);
    level = splat<Vec>(kRho);
    balance = splat<Vec>(1.0);
    misses = idle = streak = width = Vec{};
    milestone = splat<Vec>(kInfinity);
    stale = info.running();
    team.for_each(qp.chunks, [&](int j) {
      const Vec inverse = invert_power_of_two(Q::vecs(qp.column_scale)[j]);
      Q::vecs(qp.proximal)[j] =
          metric_or(qp, j, info.continued, info.cost.scale * inverse * inverse);
    });
    team.for_each(qp.variable_count, [&](int i) { Q::vecs(qp.centre)[i] = Q::vecs(qp.x)[i]; });
    // The given multipliers carry the active set, even where x is not on their bounds.
    for_each_inequality(team, qp, [&](int i, int row, RowBounds<Vec> bounds) {
      const Vec y = Q::vecs(qp.y)[row];
      const Vec by_sign = y > 0.0 ? splat<Vec>(1.0) : splat<Vec>(-1.0);
      Q::vecs(qp.side)[i] =
          y != 0.0 ? by_sign
                   : side_of(Q::vecs(qp.rows)[row], bounds, row_margin(qp, settings, row));
      if (!priced(qp)) return;
      const Penalty<Vec> penalty{Vec{}, bounds.inverse_weight, Q::vecs(qp.price)[i]};
      Q::vecs(qp.paying)[i] = penalty.pays_at_first(y);
    });
    if (conic(qp)) free_cone_rows(team, qp);
    set_penalties(team, qp);
    if (conic(qp)) cones(team, qp, settings).start();
  }

  // The multiple of the proximal diagonal in S.
  TG_INLINE Vec shift(const Settings&) const { return kSigma * balance + info.regularisation; }

  // Writes the weights, and minus the gradient into qp.step.
  TG_FN void prepare(const Team& team, Q& qp, const Settings& settings) {
    team.for_each(qp.dynamics_count, [&](int i) {
      Q::vecs(qp.row_work)[i] = -Q::vecs(qp.weight)[i] * dynamics_excess(qp, i);
    });
    for_each_inequality(team, qp, [&](int i, int row, RowBounds<Vec> bounds) {
      const Vec side = Q::vecs(qp.side)[i];
      const Vec weight = side != 0.0 ? Q::vecs(qp.stiffness)[i] : Vec{};
      Q::vecs(qp.weight)[row] = weight;
      Q::vecs(qp.row_work)[row] = -weight * charged(qp, i, row, side, bounds);
    });
    if (conic(qp)) cones(team, qp, settings).prepare();
    if (team.any(on_path())) continuation(team, qp).prepare();
    team.for_each(qp.nodes, qp.chunks, [&](int t, int j) {
      Q::vecs(qp.step)[t * qp.chunks + j] = -smooth_gradient(qp, settings, t, j);
    });
    add_transposed_rows(team, qp, qp.step, qp.row_work);
  }

  // Takes the solved qp.step, on the problems whose factorisation worked.
  TG_FN void advance(const Team& team, Q& qp, const Settings& settings, Mask factored) {
    stale = info.running() && !factored;
    raise_regularisation(stale, info);
    fill(team, qp.row_work, qp.row_count, 0.0);
    add_rows(team, qp, qp.row_work, qp.step);
    multiply_hessian(team, qp, qp.work, qp.step);

    Mask kept = keeps_active_set(team, qp, settings) && !on_path();
    if (priced(qp)) kept = keeps_paying(team, qp, settings) && kept;
    if (conic(qp)) kept = cones(team, qp, settings).holds() && kept;
    const Mask moving = info.running() && factored;
    const Mask missed = moving && !kept, arrived = moving && kept;
    misses += missed ? splat<Vec>(1.0) : Vec{};
    const Mask guarded = missed && misses > kUnguardedSteps;
    const Vec length =
        team.any(guarded) ? search_line(team, qp, settings, guarded) : splat<Vec>(1.0);
    move(team, qp, settings, length, moving, arrived, guarded);
    if (conic(qp)) cones(team, qp, settings).move(length, moving, arrived, guarded);

    Mask retuned = missed && misses == kUnguardedSteps;
    level = retuned ? splat<Vec>(kGentleRho) : level;
    if (priced(qp) || conic(qp))
      retuned = follow_path(team, qp, settings, missed, arrived, length) || retuned;
    if (team.any(arrived)) retuned = conclude(team, qp, settings, arrived) || retuned;
    if (team.any(retuned) || (priced(qp) && team.any(missed))) set_penalties(team, qp);
    stale = stale || (conic(qp) ? moving : missed) || retuned;
  }

 private:
  TG_INLINE static bool priced(const Q& qp) { return !Plain && qp.priced(); }
  TG_INLINE static bool conic(const Q& qp) { return !Plain && qp.conic(); }

  TG_INLINE ConeModel<Team> cones(const Team& team, Q& qp, const Settings& settings) const {
    return {team, qp, settings, team.entry(inequality_compliance)};
  }

  TG_INLINE Continuation<Team> continuation(const Team& team, Q& qp) const {
    return {team, qp, on_path(), equality_compliance, inequality_compliance, width};
  }

  // Enters the continuation, follows it, and leaves it. Returns where rho changed.
  TG_FN Mask follow_path(const Team& team, Q& qp, const Settings& settings, Mask missed,
                         Mask arrived, Vec length) {
    streak = missed ? streak + 1.0 : (arrived && streak < kSlowSteps ? Vec{} : streak);
    const Mask entering = missed && streak == kSlowSteps;
    const Mask centred = missed && on_path() && length > kCentredStep;
    const Mask leaving = centred && width < kLastWidth;
    level = entering ? splat<Vec>(kPathRho) : level;
    width = entering ? splat<Vec>(kFirstWidth) : (centred ? kNarrowing * width : width);
    width = leaving ? Vec{} : width;
    balance = entering ? splat<Vec>(1.0) : balance;
    if (conic(qp) && team.any(leaving)) cones(team, qp, settings).forget(leaving);
    return entering;
  }

  TG_INLINE Mask on_path() const { return Plain ? Mask{} : width > 0.0; }

  TG_INLINE Vec compliance(const Q& qp, int row, RowBounds<Vec> bounds) const {
    const Vec magnitude = Q::vecs(qp.magnitude)[row];
    return magnitude * magnitude *
           (bounds.lower == bounds.upper ? equality_compliance : inequality_compliance);
  }

  TG_INLINE Vec dynamics_excess(const Q& qp, int row) const {
    const Vec magnitude = Q::vecs(qp.magnitude)[row];
    return Q::vecs(qp.rows)[row] +
           Q::vecs(qp.y)[row] * (magnitude * magnitude * equality_compliance);
  }

  // v minus the bound on `side`. The bound goes first, or it would round y / rho away.
  TG_INLINE Vec excess(const Q& qp, int row, Vec side, RowBounds<Vec> bounds) const {
    const Vec distance = Q::vecs(qp.rows)[row] - (side > 0.0 ? bounds.upper : bounds.lower);
    return side != 0.0 ? distance + Q::vecs(qp.y)[row] * compliance(qp, row, bounds) : Vec{};
  }

  TG_INLINE Penalty<Vec> penalty(const Q& qp, int i, int row, RowBounds<Vec> bounds) const {
    return {compliance(qp, row, bounds), bounds.inverse_weight, Q::vecs(qp.price)[i]};
  }

  // The row's multiplier over its weight.
  TG_INLINE Vec charged(const Q& qp, int i, int row, Vec side, RowBounds<Vec> bounds) const {
    const Vec over = excess(qp, row, side, bounds);
    return priced(qp) ? over + penalty(qp, i, row, bounds).surcharge(Q::vecs(qp.paying)[i]) : over;
  }

  TG_INLINE Vec shifted(const Q& qp, int row, RowBounds<Vec> bounds) const {
    return Q::vecs(qp.rows)[row] + Q::vecs(qp.y)[row] * compliance(qp, row, bounds);
  }

  // The side of a row after a step that changes its value by `change`.
  TG_INLINE Vec next_side(const Q& qp, const Settings& settings, int i, int row,
                          RowBounds<Vec> bounds, Vec change) const {
    const Vec side = Q::vecs(qp.side)[i];
    const Mask holds = side * (excess(qp, row, side, bounds) + change) > 0.0;
    const Vec fresh =
        side_of(shifted(qp, row, bounds) + change, bounds, row_margin(qp, settings, row));
    return holds || bounds.lower == bounds.upper ? side : fresh;
  }

  // Whether a row pays after that step, if it is still on `side`.
  TG_INLINE Vec next_paying(const Q& qp, const Settings& settings, int i, int row, Vec side,
                            RowBounds<Vec> bounds, Vec change) const {
    const Vec over = excess(qp, row, side, bounds) + change, room = row_margin(qp, settings, row);
    const Vec paying = penalty(qp, i, row, bounds).pays(over, Q::vecs(qp.paying)[i], room);
    return paying == side || bounds.lower == bounds.upper ? paying : Vec{};
  }

  TG_FN static void free_cone_rows(const Team& team, Q& qp) {
    team.for_each(qp.nodes, qp.shape.cone_rows, [&](int t, int i) {
      qp.side[t * qp.inequalities + i] = typename Team::Real{};
      if (priced(qp)) qp.paying[t * qp.inequalities + i] = typename Team::Real{};
    });
  }

  TG_FN Mask keeps_paying(const Team& team, Q& qp, const Settings& settings) const {
    Vec changes{};
    for_each_inequality(team, qp, [&](int i, int row, RowBounds<Vec> bounds) {
      const Vec side = Q::vecs(qp.side)[i], change = Q::vecs(qp.row_work)[row];
      const Vec paying = next_paying(qp, settings, i, row, side, bounds, change);
      changes += absolute(paying - Q::vecs(qp.paying)[i]);
    });
    return team.sum(changes) == 0.0;
  }

  // Between paying and free, a row is held on its bound. That stretch is so short that a full step
  // would always cross it, so an unguarded one stops there.
  TG_INLINE void change_priced_row(Q& qp, const Settings& settings, int i, int row,
                                   RowBounds<Vec> bounds, Vec change, Mask missed,
                                   Mask guarded) const {
    Vec &side = Q::vecs(qp.side)[i], &paying = Q::vecs(qp.paying)[i];
    const Vec found = next_side(qp, settings, i, row, bounds, change);
    const Vec next = guarded || paying == 0.0 ? found : side;
    const Vec pays = next_paying(qp, settings, i, row, next, bounds, change);
    const Mask allowed = guarded || (next == side && pays * paying >= 0.0);
    paying = missed ? (allowed ? pays : Vec{}) : paying;
    side = missed ? next : side;
  }

  // The gradient of the cost and the proximal terms.
  TG_INLINE Vec smooth_gradient(const Q& qp, const Settings& settings, int t, int j) const {
    const int i = t * qp.chunks + j;
    const Vec x = Q::vecs(qp.x)[i], moved = x - Q::vecs(qp.centre)[i];
    const Vec pull = kSigma * balance * moved +
                     info.regularisation * (settings.purpose == Purpose::kStep ? x : moved);
    return Q::vecs(qp.gradient)[i] + Q::vecs(qp.px)[i] + Q::vecs(qp.proximal)[j] * pull;
  }

  TG_FN void set_penalties(const Team& team, Q& qp) {
    const Vec rho = kRho * balance * info.cost.scale;
    const bool soft_dynamics = team.any(qp.asked(kRestoration) != 0.0);
    equality_compliance = 1.0 / rho;
    inequality_compliance = 1.0 / (level * balance * info.cost.scale);
    team.for_each(qp.dynamics_count, [&](int i) {
      const Vec inverse = invert_power_of_two(Q::vecs(qp.magnitude)[i]);
      const Vec hard = rho * inverse * inverse;
      Q::vecs(qp.weight)[i] = soft_dynamics ? hard / (1.0 + hard * give_of(qp, i)) : hard;
    });
    for_each_inequality(team, qp, [&](int i, int row, RowBounds<Vec> bounds) {
      Q::vecs(qp.stiffness)[i] = priced(qp)
                                     ? penalty(qp, i, row, bounds).stiffness(Q::vecs(qp.paying)[i])
                                     : 1.0 / (compliance(qp, row, bounds) + bounds.inverse_weight);
    });
  }

  // Also stops the problems whose step overflowed.
  TG_FN Mask keeps_active_set(const Team& team, Q& qp, const Settings& settings) {
    Vec changes{};
    for_each_inequality(team, qp, [&](int i, int row, RowBounds<Vec> bounds) {
      const Vec side = next_side(qp, settings, i, row, bounds, Q::vecs(qp.row_work)[row]);
      changes += absolute(side - Q::vecs(qp.side)[i]);
    });
    const Mask overflowed = !finite(norm(team, qp.step, qp.variable_count));
    info.stop(overflowed && !stale, kNonFinite);
    return team.sum(changes) == 0.0;
  }

  // The minimum over step lengths in [0, 1]. The slope is piecewise linear in the length, so a
  // bracketed Newton iteration finds its root exactly, with no sort. Each row counts as it did for
  // the step, with the same margin and rounding, or the step might not even start downhill.
  TG_FN Vec search_line(const Team& team, Q& qp, const Settings& settings, Mask searching) const {
    Vec smooth_slope{}, smooth_curvature{};
    team.for_each(qp.nodes, qp.chunks, [&](int t, int j) {
      const int i = t * qp.chunks + j;
      const Vec d = Q::vecs(qp.step)[i];
      smooth_slope += d * smooth_gradient(qp, settings, t, j);
      smooth_curvature += d * (Q::vecs(qp.work)[i] + shift(settings) * Q::vecs(qp.proximal)[j] * d);
    });
    team.for_each(qp.dynamics_count, [&](int i) {
      const Vec change = Q::vecs(qp.row_work)[i], force = Q::vecs(qp.weight)[i] * change;
      smooth_slope += force * dynamics_excess(qp, i);
      smooth_curvature += force * change;
    });
    smooth_slope = team.sum(smooth_slope);
    smooth_curvature = team.sum(smooth_curvature);

    for_each_inequality(team, qp, [&](int i, int row, RowBounds<Vec> bounds) {
      const Vec side = Q::vecs(qp.side)[i];
      Q::vecs(qp.row_spare)[row] =
          side != 0.0 ? excess(qp, row, side, bounds) : shifted(qp, row, bounds);
    });

    Vec length = splat<Vec>(1.0), low{}, high = length;
    for (int trial = 0; trial < kLineSearchSteps && team.any(searching); ++trial) {
      Vec slope{}, curvature{};
      for_each_inequality(team, qp, [&](int i, int row, RowBounds<Vec> bounds) {
        const Vec change = Q::vecs(qp.row_work)[row];
        const Vec side = Q::vecs(qp.side)[i], room = row_margin(qp, settings, row);
        const Vec held = Q::vecs(qp.row_spare)[row] + length * change;
        const Vec v = side != 0.0 ? held + (side > 0.0 ? bounds.upper : bounds.lower) : held;
        const Mask holds = side * held > 0.0 || bounds.lower == bounds.upper;
        const Vec over = holds ? held : v - clip(v, bounds.lower - room, bounds.upper + room);
        Vec force = Q::vecs(qp.stiffness)[i] * change, surcharge{};
        if (priced(qp)) {
          const Penalty<Vec> law = penalty(qp, i, row, bounds);
          const Vec before = Q::vecs(qp.paying)[i], paying = law.pays(over, before, room);
          force = law.stiffness(paying) * change;
          surcharge = paying != 0.0 ? law.surcharge(paying) : (holds ? before * room : Vec{});
        }
        slope += force * (over + surcharge);
        curvature += holds || over != 0.0 ? force * change : Vec{};
      });
      slope = team.sum(slope);
      curvature = team.sum(curvature);
      if (conic(qp)) cones(team, qp, settings).add_derivatives(length, slope, curvature);
      if (team.any(on_path())) continuation(team, qp).set_derivatives(length, slope, curvature);
      slope = slope + smooth_slope + length * smooth_curvature;
      curvature += smooth_curvature;
      low = slope < 0.0 ? length : low;
      high = slope < 0.0 ? high : length;
      const Vec newton = length - slope / curvature;
      searching = searching && low < high && absolute(newton - length) > 1e-13 * length;
      const Vec next = low < newton && newton < high ? newton : 0.5 * (low + high);
      length = searching ? next : length;
    }
    return length;
  }

  // Leaves the change of the multipliers in row_work.
  TG_FN void move(const Team& team, Q& qp, const Settings& settings, Vec length, Mask moving,
                  Mask arrived, Mask guarded) {
    team.for_each(qp.variable_count, [&](int i) {
      const Vec x = Q::vecs(qp.x)[i], px = Q::vecs(qp.px)[i];
      const Vec next = moving ? x + length * Q::vecs(qp.step)[i] : x;
      Q::vecs(qp.x)[i] = next;
      Q::vecs(qp.px)[i] = moving ? px + length * Q::vecs(qp.work)[i] : px;
      Q::vecs(qp.centre)[i] = arrived ? next : Q::vecs(qp.centre)[i];
    });
    // y comes from the same excess that the step was solved for. Recomputing it from the new
    // value would multiply that value's rounding error by rho.
    const auto update = [&](int row, Vec before) {
      const Vec change = length * Q::vecs(qp.row_work)[row];
      const Vec y = Q::vecs(qp.y)[row], value = Q::vecs(qp.rows)[row];
      const Vec next = arrived ? Q::vecs(qp.weight)[row] * (before + change) : y;
      Q::vecs(qp.y)[row] = next;
      Q::vecs(qp.rows)[row] = moving ? value + change : value;
      Q::vecs(qp.row_work)[row] = next - y;
    };
    team.for_each(qp.dynamics_count, [&](int row) { update(row, dynamics_excess(qp, row)); });
    const Mask missed = moving && !arrived;
    const bool any_missed = team.any(missed);
    for_each_inequality(team, qp, [&](int i, int row, RowBounds<Vec> bounds) {
      const Vec side = Q::vecs(qp.side)[i];
      const Vec change = length * Q::vecs(qp.row_work)[row];
      if (any_missed && priced(qp)) {
        change_priced_row(qp, settings, i, row, bounds, change, missed, guarded);
      } else if (any_missed) {
        Q::vecs(qp.side)[i] = missed ? next_side(qp, settings, i, row, bounds, change) : side;
      }
      update(row, charged(qp, i, row, side, bounds));
    });
  }

  // After a multiplier update: stop, or retune. Returns where S changed.
  TG_FN Mask conclude(const Team& team, Q& qp, const Settings& settings, Mask arrived) {
    const Vec primal_before = info.primal, dual_before = info.dual;
    measure_residuals(team, qp, settings, arrived, info);
    const Mask stalled = info.primal > 0.5 * primal_before;
    const Mask late = info.iterations > kPatience && idle >= kIdleUpdates;
    const Mask off_bounds = judge(team, qp, settings, arrived, stalled, late, info);
    const Mask halved = arrived && info.primal + info.dual < 0.5 * milestone;
    milestone = halved ? info.primal + info.dual : milestone;
    idle = halved ? Vec{} : (arrived ? idle + 1.0 : idle);
    const Mask going = arrived && info.running();

    const Mask climbing = going && level < kRho;
    level = climbing ? smaller(kRhoGrowth * level, kRho) : level;

    // Regularisation that is only there to get past negative curvature is tried smaller again.
    const Mask easing =
        settings.purpose == Purpose::kStep ? Mask{} : going && info.regularisation > 0.0;
    const Vec eased = info.regularisation > 1e-6 ? 0.125 * info.regularisation : Vec{};
    info.regularisation = easing ? eased : info.regularisation;

    // The primal residual falls faster with a larger rho, and the dual one with a smaller sigma.
    // Their ratio is all that float64 allows, so they move together.
    // A primal residual that creeps comes first, or the two could take turns for ever. One that
    // jumps only follows the longer steps of a smaller sigma.
    const Mask primal_slow = info.primal > 0.2 * primal_before;
    const Mask creeps = primal_slow && info.primal < 2.0 * primal_before;
    const Mask urgent = off_bounds || (creeps && primal_before > settings.acceptable_violation);
    const Mask primal_lags =
        urgent || info.primal * settings.dual_tolerance > info.dual * settings.primal_tolerance;
    const Mask slow = urgent || (primal_lags ? primal_slow : info.dual > 0.2 * dual_before);
    const Vec wanted = clip(balance * (primal_lags ? splat<Vec>(10.0) : splat<Vec>(0.1)),
                            1.0 / kLargestBalance, kLargestBalance);
    const Mask rebalancing = going && slow && !climbing && !easing && wanted != balance;
    balance = rebalancing ? wanted : balance;
    return climbing || easing || rebalancing;
  }
};

}  // namespace turbompc::TG_BUILD
