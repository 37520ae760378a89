// S written out, for the linear solvers that do not factor it as they assemble it.
#pragma once

#include "assembly.hpp"

namespace turbompc::TG_BUILD {

// Stage t's strip is n rows of [S_tt, the first `coupled` columns of S_{t,t+1}].
struct Tridiagonal {
  double* strips;
  int nodes, n, coupled;

  TG_INLINE int stride() const { return n + coupled; }
  TG_INLINE int strip_size() const { return n * stride(); }
  TG_INLINE Block<double> strip(int t) const {
    return {strips + std::ptrdiff_t{t} * strip_size(), stride()};
  }

  // Entry i of S_tt v_t.
  TG_INLINE double own_product(int t, int i, const double* v) const {
    double sum = 0.0;
    for (int j = 0; j < n; ++j) sum += strip(t)[j][i] * v[t * n + j];
    return sum;
  }

  // Entry i of S_{t,t-1} v_{t-1} + S_{t,t+1} v_{t+1}.
  TG_INLINE double coupling_product(int t, int i, const double* v) const {
    double sum = 0.0;
    if (t > 0 && i < coupled) {
      for (int j = 0; j < n; ++j) sum += strip(t - 1)[j][n + i] * v[(t - 1) * n + j];
    }
    if (t + 1 < nodes) {
      for (int j = 0; j < coupled; ++j) sum += strip(t)[i][n + j] * v[(t + 1) * n + j];
    }
    return sum;
  }
};

template <class Team>
TG_FN Tridiagonal make_tridiagonal(const Qp<Team>& qp, Arena<Team>& arena) {
  static_assert(Team::kSpan == 1 && std::is_same_v<typename Team::Real, double>);
  Tridiagonal s{nullptr, qp.nodes, qp.shape.variables, coupled_variables(qp)};
  s.strips = arena.take(std::ptrdiff_t{s.nodes} * s.strip_size());
  return s;
}

// A pinned variable's row and column are the identity's.
template <class Team>
TG_FN void assemble(const Team& team, const Qp<Team>& qp, double shift, const Tridiagonal& s) {
  for (int t = 0; t < s.nodes; ++t) {
    assemble_costs_and_dynamics(team, qp, t, shift, s.strip(t));
    add_inequalities(team, qp, t, s.strip(t));
  }
  team.for_each(qp.shape.pinned, s.stride(), [&](int i, int j) { s.strip(0)[i][j] = i == j; });
  team.for_each(s.nodes, s.n, [&](int t, int j) {
    for (int i = 0; i < j; ++i) s.strip(t)[j][i] = s.strip(t)[i][j];
  });
}

// Whether elimination meets only positive pivots. The scratch holds two strips.
template <class Team>
TG_FN bool is_positive_definite(const Team& team, const Tridiagonal& s, double* scratch) {
  const Tridiagonal rolling{scratch, 2, s.n, s.coupled};
  for (int t = 0; t < s.nodes; ++t) {
    const Block<double> own = rolling.strip(t % 2), above = rolling.strip(1 - t % 2);
    const int columns = t + 1 < s.nodes ? s.stride() : s.n;
    team.for_each(s.n, columns, [&](int i, int j) {
      double entry = s.strip(t)[i][j];
      if (t > 0 && i <= j && j < s.coupled) {
        for (int k = 0; k < s.n; ++k) entry -= above[k][s.n + i] / above[k][k] * above[k][s.n + j];
      }
      own[i][j] = entry;
    });
    for (int k = 0; k < s.n; ++k) {
      const double pivot = own[k][k];
      if (!(pivot > 0.0)) return false;
      team.for_each(s.n - k - 1, columns - k - 1, [&](int below, int beyond) {
        const int i = k + 1 + below, j = k + 1 + beyond;
        if (i <= j) own[i][j] -= own[k][i] / pivot * own[k][j];
      });
    }
  }
  return true;
}

}  // namespace turbompc::TG_BUILD
