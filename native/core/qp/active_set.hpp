// The primal-dual active-set method (Hintermueller, Ito and Kunisch, 2002) on Riccati's recursion.
//
// These are the unguarded steps of newton.hpp, but with the dynamics and the bounds on the controls
// met exactly, and with only the stages before a change factored again. Other hard rows keep their
// augmented Lagrangian. It proves nothing and regularises nothing: a problem that it does not solve
// to the tolerance goes to Newton's method, from its own start.
#pragma once

#include "../linalg/assembly.hpp"
#include "../linalg/riccati.hpp"
#include "newton.hpp"

namespace turbompc::TG_BUILD {

constexpr double kMostMisses = 24;  // steps that change the active set
constexpr double kGrace = 2;        // steps in a row that may leave no fewer rows on the wrong side
constexpr double kLeastPivot = 1e-10;  // of the largest curvature: a smaller one may be rounding
constexpr double kRoundGain = 0.1;     // each update of the multipliers must cut the residuals so

template <class Team>
class ActiveSet {
 public:
  using Q = Qp<Team>;
  using Real = typename Team::Real;
  using Vec = typename Team::Vec;
  using Mask = MaskOf<Vec>;

  TG_FN ActiveSet(const Q& qp, const Settings& settings, Arena<Team>& arena)
      : applies_(settings.active_set_first && !qp.implicit() && !qp.coupled() && !qp.priced() &&
                 !qp.conic()) {
    if (!applies_) return;
    riccati_ = Riccati<Team>(qp, arena);
    for (int i = 0; i < qp.inequalities && arena.base; ++i) {
      penalises_ = penalises_ || !riccati_.can_hold(qp, 1, i);
    }
    first_y_ = arena.take(qp.row_count * Team::kSpan);
    compliance_ = arena.take((qp.row_count - qp.dynamics_count) * Team::kSpan);
    next_side_ = arena.take((qp.row_count - qp.dynamics_count) * Team::kSpan);
    if (!keeps_factor(qp)) return;
    std::ptrdiff_t size = 0;
    for_each_ingredient(qp, [&](const Real*, std::ptrdiff_t count) { size += count; });
    ingredients_ = arena.take(size);
    factored_weights_ = arena.take((qp.row_count - qp.dynamics_count) * Team::kSpan);
  }

  TG_INLINE bool applies() const { return applies_; }

  // Stops the problems that it solves. The others are left at their start.
  TG_FN void solve(const Team& team, Q& qp, const Settings& settings, Info<Vec>& info) {
    Mask trying = info.running() && qp.asked(kRestoration) == 0.0;
    if (!team.any(trying)) return;
    copy(team, qp.centre, qp.x, qp.variable_count);
    copy(team, first_y_, qp.y, qp.row_count);
    Info<Vec> own = info;
    start(team, qp, settings, own);
    Mask moved{};
    Vec misses{}, before = splat<Vec>(kInfinity);
    for (bool first = true; team.any(trying); first = false) {
      trying = find_active_set(team, qp, settings, own, trying, misses, first);
      if (!team.any(trying)) break;
      moved = moved || trying;
      const Mask solved = arrive(team, qp, settings, own, trying, first);
      info.primal = solved ? own.primal : info.primal;
      info.dual = solved ? own.dual : info.dual;
      info.stop(solved, kSolved);
      trying = trying && !solved && own.primal + own.dual < kRoundGain * before;
      before = own.primal + own.dual;
    }
    if (keeps_factor(qp)) {
      copy(team, factored_weights_, qp.weight + qp.first_inequality,
           qp.row_count - qp.dynamics_count);
    }
    info.earlier_iterations = own.iterations;
    go_back(team, qp, moved && info.running());
  }

 private:
  // With the same matrices at every stage, the next problem often has the same factor, or most of
  // it.
  TG_INLINE static bool keeps_factor(const Q& qp) {
    return Team::kKeepsWorkspace && time_invariant(qp) && qp.general.count == 1;
  }

  template <class Body>
  TG_INLINE void for_each_ingredient(const Q& qp, Body&& body) const {
    body(riccati_.diagonal, qp.width);
    body(qp.hessian.data, qp.hessian.count * qp.hessian.size);
    body(qp.dynamics.data, qp.dynamics.size);
    body(qp.general.data, qp.general.size);
  }

  // The last stage that must be factored. Everything is compared bit for bit, so no answer depends
  // on what was solved before.
  TG_FN int last_stale_stage(const Team& team, const Q& qp) {
    if constexpr (Team::kKeepsWorkspace) {
      if (!keeps_factor(qp)) return qp.shape.horizon;
      bool same = team.holds_factor[1];
      Real* kept = ingredients_;
      for_each_ingredient(qp, [&](const Real* data, std::ptrdiff_t count) {
        same = same && memcmp(kept, data, count * sizeof(Real)) == 0;
        if (!same) memcpy(kept, data, count * sizeof(Real));
        kept += count;
      });
      team.holds_factor[1] = true;
      for (int t = qp.shape.horizon; same; --t) {
        const int row = t * qp.inequalities;
        if (t < 0 || memcmp(factored_weights_ + row, qp.weight + qp.first_inequality + row,
                            qp.inequalities * sizeof(Real)) != 0) {
          return t;
        }
      }
    }
    return qp.shape.horizon;
  }

  TG_FN void start(const Team& team, Q& qp, const Settings& settings, Info<Vec>& info) {
    equilibrate(team, qp, settings, info, penalises_);
    team.for_each(qp.chunks, [&](int j) {
      Q::vecs(qp.proximal)[j] = metric_or(qp, j, info.continued, Vec{});
      Q::vecs(riccati_.diagonal)[j] = info.regularisation * Q::vecs(qp.proximal)[j];
    });
    team.for_each(1, [&](int) { riccati_.regularised = team.any(info.continued); });
    // A soft row needs no more give than its own.
    const Vec least = 1.0 / (kRho * info.cost.scale);
    for_each_inequality(team, qp, [&](int i, int row, RowBounds<Vec> bounds) {
      const Vec magnitude = Q::vecs(qp.magnitude)[row], y = Q::vecs(qp.y)[row];
      const Vec give = larger(magnitude * magnitude * least, bounds.inverse_weight);
      Q::vecs(compliance_)[i] = give - bounds.inverse_weight;
      Q::vecs(qp.stiffness)[i] = 1.0 / give;
      const Vec found = side_of(Q::vecs(qp.rows)[row], bounds, row_margin(qp, settings, row));
      Q::vecs(qp.side)[i] = y > 0.0 ? splat<Vec>(1.0) : (y < 0.0 ? splat<Vec>(-1.0) : found);
    });
    team.for_each(qp.inequalities, [&](int i) {
      const int first =
          riccati_.can_hold(qp, 0, i) ? 0 : (riccati_.can_hold(qp, 1, i) ? 1 : qp.nodes);
      for (int row = first * qp.inequalities + i; row < qp.nodes * qp.inequalities;
           row += qp.inequalities) {
        qp.stiffness[row] =
            qp.inverse_weight[row] == 0.0 ? splat<Real>(kInfinity) : qp.stiffness[row];
      }
    });
  }

  // Writes the weight of Vec i of the inequalities, and its pull into qp.row_work.
  TG_INLINE void weigh(Q& qp, int i, int row, RowBounds<Vec> bounds) const {
    const Vec side = Q::vecs(qp.side)[i], stiffness = Q::vecs(qp.stiffness)[i];
    const Vec distance = Q::vecs(qp.rows)[row] - (side > 0.0 ? bounds.upper : bounds.lower);
    const Vec force = stiffness * (distance + Q::vecs(qp.y)[row] * Q::vecs(compliance_)[i]);
    Q::vecs(qp.weight)[row] = side != 0.0 ? stiffness : Vec{};
    Q::vecs(qp.row_work)[i] = side != 0.0 ? (stiffness < kInfinity ? force : -distance) : Vec{};
  }

  // After the step, with Riccati's results in qp.row_spare.
  TG_INLINE Vec multiplier(const Q& qp, int i, int row) const {
    const Vec weight = Q::vecs(qp.weight)[row], result = Q::vecs(qp.row_spare)[i];
    return weight < kInfinity ? Q::vecs(qp.row_work)[i] + weight * result : result;
  }

  TG_INLINE Vec change(const Q& qp, int i, int row) const {
    return Q::vecs(qp.weight)[row] < kInfinity ? Q::vecs(qp.row_spare)[i] : Q::vecs(qp.row_work)[i];
  }

  // Steps from x until a step keeps its active set. Returns the problems for which one does.
  TG_FN Mask find_active_set(const Team& team, Q& qp, const Settings& settings, Info<Vec>& info,
                             Mask trying, Vec& misses, bool first) {
    team.for_each(qp.nodes, qp.chunks, [&](int t, int j) {
      const int i = t * qp.chunks + j;
      Q::vecs(qp.work)[i] = cost_slope(qp, i) + Q::vecs(riccati_.diagonal)[j] * Q::vecs(qp.x)[i];
    });
    riccati_.take_defects(team, qp);
    for_each_inequality(team, qp, [&](auto... row) { weigh(qp, row...); });
    if (Team::kSpan > 1 && qp.inequalities > 0) {
      fill(team, qp.row_spare + (qp.row_count - qp.dynamics_count - 1) * Team::kSpan, 1, 0.0);
    }
    const Real least = team.entry(kLeastPivot * info.cost.curvature);
    int stale = first ? last_stale_stage(team, qp) : -1, changed = qp.shape.horizon;
    Vec fewest = splat<Vec>(kInfinity), idle{};
    for (Mask seeking = trying; team.any(seeking);) {
      for (int t = changed; t >= 0; --t) {
        if (t <= stale) riccati_.factor(team, qp, t, least);
        riccati_.pull_back(team, qp, t, qp.work, qp.row_work);
      }
      riccati_.roll_out(team, qp, qp.row_work, qp.step, qp.row_spare);
      info.iterations += seeking ? splat<Vec>(1.0) : Vec{};
      // What is not finite reaches the last stage.
      const Real* end = qp.step + qp.shape.horizon * qp.width;
      trying = trying && team.sum(poison_in(team, end, qp.chunks)) == 0.0;
      const Vec wrong = find_sides(team, qp, settings, seeking && trying);
      idle = wrong < fewest ? Vec{} : idle + 1.0;
      fewest = smaller(fewest, wrong);
      misses += wrong > 0.0 ? splat<Vec>(1.0) : Vec{};
      trying = trying && misses <= kMostMisses;
      seeking = trying && wrong > 0.0;
      if (!team.any(seeking)) break;
      keep_first_change(team, qp, seeking && idle > kGrace);
      stale = changed = change_sides(team, qp, seeking);
    }
    return trying;
  }

  // Finds the sides that the step asks for, and returns how many differ from the present ones.
  TG_FN Vec find_sides(const Team& team, Qp<Team>& qp, const Settings& settings, Mask seeking) {
    Vec count{};
    for_each_inequality(team, qp, [&](int i, int row, RowBounds<Vec> bounds) {
      const Vec side = Q::vecs(qp.side)[i], value = Q::vecs(qp.rows)[row] + change(qp, i, row);
      const Vec released =
          side != 0.0 ? Vec{} : side_of(value, bounds, row_margin(qp, settings, row));
      const Vec kept = bounds.lower == bounds.upper ? side : released;
      const Vec next = Q::vecs(next_side_)[i] = side * multiplier(qp, i, row) > 0.0 ? side : kept;
      count += next != side ? splat<Vec>(1.0) : Vec{};
    });
    return seeking ? team.sum(count) : Vec{};
  }

  // Changing every side at once can cycle, and changing only the first cannot (Judice and Pires,
  // 1994). That is also the cheapest to factor.
  TG_FN void keep_first_change(const Team& team, const Q& qp, Mask which) {
    if (!team.any(which)) return;
    const Real chosen = team.entry(which ? splat<Vec>(1.0) : Vec{});
    team.for_each(1, [&](int) {
      Real passed{};
      for (int i = 0; i < qp.nodes * qp.inequalities; ++i) {
        next_side_[i] = passed != 0.0 ? qp.side[i] : next_side_[i];
        passed = next_side_[i] != qp.side[i] ? chosen : passed;
      }
    });
  }

  // Returns the last stage that may have changed.
  TG_FN int change_sides(const Team& team, Q& qp, Mask which) {
    Vec last{};
    for_each_inequality(team, qp, [&](int i, int row, RowBounds<Vec> bounds) {
      Vec& side = Q::vecs(qp.side)[i];
      const Mask differs = which && Q::vecs(next_side_)[i] != side;
      if (!team.any(differs)) return;
      last = splat<Vec>(i + 1.0);
      side = differs ? Q::vecs(next_side_)[i] : side;
      weigh(qp, i, row, bounds);
    });
    const int stage = (team.greatest(team.max(last)) * Team::kSpan - 1) / qp.inequalities;
    return stage < qp.nodes ? stage : qp.shape.horizon;
  }

  // Takes the step, and returns the problems that are then solved.
  TG_FN Mask arrive(const Team& team, Q& qp, const Settings& settings, Info<Vec>& info, Mask which,
                    bool first) {
    const auto put = [&](Real* vector, int i, Vec value) {
      Q::vecs(vector)[i] = which ? value : Q::vecs(vector)[i];
    };
    for_each_inequality(team, qp, [&](int i, int row, RowBounds<Vec>) {
      put(qp.y, row, multiplier(qp, i, row));
      put(qp.rows, row, Q::vecs(qp.rows)[row] + change(qp, i, row));
    });
    fill(team, qp.row_work + (qp.dynamics_count - 1) * Team::kSpan, 1, 0.0);
    riccati_.find_costates(team, qp, qp.step, qp.row_work);
    team.for_each(qp.dynamics_count, [&](int i) {
      put(qp.y, i, Q::vecs(qp.row_work)[i]);
      put(qp.rows, i, Vec{});
    });
    team.for_each(qp.variable_count,
                  [&](int i) { put(qp.x, i, Q::vecs(qp.x)[i] + Q::vecs(qp.step)[i]); });

    // The verdict is on the point that is returned. SQP gives its own, after the step. A roll-out
    // from zero leaves defects that are only the rounding errors of their own terms.
    const bool is_a_step = settings.purpose == Purpose::kStep;
    const bool from_zero = first && settings.purpose != Purpose::kWhole;
    if (!is_a_step && (!from_zero || penalises_)) move_inside_bounds(team, qp, which);
    if (from_zero && (is_a_step || !penalises_)) {
      multiply_hessian(team, qp, qp.work, qp.x);
      team.for_each(qp.variable_count, [&](int i) { put(qp.px, i, Q::vecs(qp.work)[i]); });
    } else {
      recompute_products(team, qp, which);
    }
    measure_residuals(team, qp, settings, which, info);
    const Mask solved = which && info.primal <= settings.primal_tolerance &&
                        info.dual <= settings.dual_tolerance && is_resolved(team, qp, settings);
    if (is_a_step && team.any(solved)) move_inside_bounds(team, qp, solved);
    return solved;
  }

  // Beside multipliers that dwarf the cost's slope, as where a plant runs away, the recursion's own
  // rounding can cancel to a residual of zero that says nothing. A derivative's first stages are
  // spared while all their controls are held: there its step is a roll-out, whatever the
  // multipliers.
  TG_FN Mask is_resolved(const Team& team, const Q& qp, const Settings& settings) const {
    Vec slope{};
    team.for_each(qp.variable_count,
                  [&](int i) { slope = larger(slope, absolute(cost_slope(qp, i))); });
    const Vec most = kLargestLeverage * team.max(slope);
    const Mask resolved = norm(team, qp.y, qp.row_count) <= most;
    if (settings.purpose != Purpose::kDerivative || !team.any(!resolved)) return resolved;

    Real freedom{}, largest{};
    const auto count = [&](Real y, Real weight) {
      largest = freedom > 0.0 || weight < kInfinity ? larger(largest, absolute(y)) : largest;
    };
    for (int t = 0, states = qp.shape.states; t < qp.nodes; ++t) {
      freedom += riccati_.freedom(qp, t);
      for (int i = 0; i < states && t < qp.shape.horizon; ++i) {
        count(qp.y[t * states + i], splat<Real>(kInfinity));
      }
      const int first = qp.first_inequality + t * qp.inequalities;
      for (int i = first; i < first + qp.inequalities; ++i) count(qp.y[i], qp.weight[i]);
    }
    return splat<Vec>(largest) <= most;
  }

  TG_FN void go_back(const Team& team, Q& qp, Mask which) {
    if (!team.any(which)) return;
    const auto restore = [&](Real* target, const Real* source, int count) {
      team.for_each(count, [&](int i) {
        Q::vecs(target)[i] = which ? Q::vecs(source)[i] : Q::vecs(target)[i];
      });
    };
    restore(qp.x, qp.centre, qp.variable_count);
    restore(qp.y, first_y_, qp.row_count);
    recompute_products(team, qp, which);
  }

  bool applies_;
  bool penalises_ = false;  // some rows are not bounds that the recursion can hold
  Riccati<Team> riccati_;
  Real *first_y_ = nullptr, *compliance_ = nullptr, *next_side_ = nullptr;
  Real *ingredients_ = nullptr, *factored_weights_ = nullptr;
};

}  // namespace turbompc::TG_BUILD
