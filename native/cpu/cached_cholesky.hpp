// A Cholesky that skips the stages whose factors are already in the workspace.
//
// With time-invariant matrices, S depends on little more than the active set, so problems of one
// batch and steps of one closed loop often share it, or its stages up to the first row that
// changed. All that S is made from is compared bit for bit, so no answer depends on what was solved
// before.
#pragma once

#include <initializer_list>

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
    row_weights_ = arena.take(qp.nodes * qp.inequalities);
  }

  MaskOf<Vec> factor(const Team& team, const Q& qp, Vec shift, bool indefinite) {
    if (!worth_caching(qp)) return Cholesky<Team>::factor(team, qp, shift, indefinite);
    bool same = *team.holds_factor;
    Real* copy = ingredients_;
    const Real diagonal = team.entry(shift);
    for_each_ingredient(qp, &diagonal, [&](const Real* data, std::ptrdiff_t count) {
      same = same && memcmp(copy, data, count * sizeof(Real)) == 0;
      if (!same) memcpy(copy, data, count * sizeof(Real));
      copy += count;
    });
    const Real* weights = qp.weight + qp.first_inequality;
    const int unchanged = same ? unchanged_stages(qp, weights) : 0;
    if (unchanged == qp.nodes) return *worked_;
    memcpy(row_weights_, weights, qp.nodes * qp.inequalities * sizeof(Real));
    // A bad pivot may have been in any stage.
    const int kept = same && !team.any(!*worked_) ? unchanged : 0;
    *worked_ = Cholesky<Team>::factor(team, qp, shift, indefinite, kept);
    *team.holds_factor = true;
    return *worked_;
  }

 private:
  static bool worth_caching(const Q& qp) {
    return time_invariant(qp) && qp.general.count == 1 && !qp.conic();
  }

  int unchanged_stages(const Q& qp, const Real* weights) const {
    const int rows = qp.inequalities;
    for (int t = 0; t < qp.nodes; ++t) {
      if (memcmp(row_weights_ + t * rows, weights + t * rows, rows * sizeof(Real)) != 0) return t;
    }
    return qp.nodes;
  }

  // All but the weights of the inequalities.
  template <class Body>
  static void for_each_ingredient(const Q& qp, const Real* shift, Body&& body) {
    body(shift, 1);
    body(qp.proximal, qp.width);
    for (const auto& stack : {qp.hessian, qp.cross, qp.dynamics, qp.next_dynamics, qp.general}) {
      body(stack.data, stack.count * stack.size);
    }
    body(qp.weight, qp.first_inequality);
  }

  MaskOf<Vec>* worked_ = nullptr;
  Real *ingredients_ = nullptr, *row_weights_ = nullptr;
};

}  // namespace turbompc::TG_BUILD
