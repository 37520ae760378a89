// A Cholesky that skips a factorisation whose result is already in the workspace.
//
// With time-invariant matrices, S depends on little more than the active set, so problems of one
// batch and steps of one closed loop often share it. All that S is made from is compared bit for
// bit, so no answer depends on what was solved before.
#pragma once

#include "../core/linalg/cholesky.hpp"

namespace turbompc::TG_BUILD {

template <class Team>
class CachedCholesky : public Cholesky<Team> {
 public:
  using Q = Qp<Team>;
  using Real = typename Team::Real;
  using Vec = typename Team::Vec;

  CachedCholesky(const Q& qp, Arena<Team>& arena) : Cholesky<Team>(qp, arena) {
    if (!worth_caching(qp)) return;
    std::ptrdiff_t size = 0;
    for_each_ingredient(qp, nullptr, [&](const Real*, std::ptrdiff_t count) { size += count; });
    worked_ = reinterpret_cast<MaskOf<Vec>*>(arena.take(Team::kSpan));
    ingredients_ = arena.take(size);
  }

  MaskOf<Vec> factor(const Team& team, const Q& qp, Vec shift, bool indefinite) {
    if (!worth_caching(qp)) return Cholesky<Team>::factor(team, qp, shift, indefinite);
    bool same = *team.holds_factor;
    Real* kept = ingredients_;
    const Real diagonal = team.entry(shift);
    for_each_ingredient(qp, &diagonal, [&](const Real* data, std::ptrdiff_t count) {
      same = same && memcmp(kept, data, count * sizeof(Real)) == 0;
      if (!same) memcpy(kept, data, count * sizeof(Real));
      kept += count;
    });
    if (!same) *worked_ = Cholesky<Team>::factor(team, qp, shift, indefinite);
    *team.holds_factor = true;
    return *worked_;
  }

 private:
  static bool worth_caching(const Q& qp) { return time_invariant(qp) && qp.general.count == 1; }

  template <class Body>
  static void for_each_ingredient(const Q& qp, const Real* shift, Body&& body) {
    body(shift, 1);
    body(qp.proximal, qp.width);
    for (const auto& stack : {qp.hessian, qp.cross, qp.dynamics, qp.next_dynamics, qp.general}) {
      body(stack.data, stack.count * stack.size);
    }
    body(qp.weight, qp.row_count * Team::kSpan);
  }

  MaskOf<Vec>* worked_ = nullptr;
  Real* ingredients_ = nullptr;
};

}  // namespace turbompc::TG_BUILD
