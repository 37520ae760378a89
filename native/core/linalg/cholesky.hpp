// Block Cholesky of S in its square-root-free form, S = R' D^-1 R with D = diag(R).
//
// It is for a team of one thread; ldl.hpp is for many.
// A pinned variable gets D^-1 = 0, which removes it from the system exactly.
#pragma once

#include "assembly.hpp"

namespace turbompc::TG_BUILD {

template <class Team>
class Cholesky {
 public:
  using Q = Qp<Team>;
  using Real = typename Team::Real;
  using Vec = typename Team::Vec;

  TG_FN Cholesky(const Q& qp, Arena<Team>& arena)
      : panels_(divide_up(qp.shape.variables, kPanel)),
        coupling_(coupling_chunks(qp)),
        stride_(qp.width + coupling_ * Team::kSpan),
        strips_(arena.stack(qp.nodes + 1, qp.shape.variables * stride_)),
        inverse_pivots_(arena.take(qp.nodes * qp.width)),
        triangles_(arena.take(qp.nodes * panels_ * kTriangle)) {}

  // Returns whether every pivot was positive, or with `indefinite`, finite and not zero. The
  // first `kept` stages stay as the last factorisation left them.
  TG_FN MaskOf<Vec> factor(const Team& team, const Q& qp, Vec shift, bool indefinite,
                           int kept = 0) {
    const int n = qp.shape.variables, horizon = qp.shape.horizon;
    const bool reuse = time_invariant(qp);
    const Block<Real> interior = strip(qp.nodes);
    if (reuse) assemble_costs_and_dynamics(team, qp, 1, team.entry(shift), interior);
    Real bad_pivots{};
    for (int t = kept; t <= horizon; ++t) {
      const Block<Real> own = strip(t);
      const int chunks = chunks_at(qp, t);
      if (reuse && 0 < t && t < horizon) {
        team.for_each(n, [&](int i) {
          for (int j = i / kPanel * kPanel / Team::kSpan; j < chunks; ++j) {
            Q::vecs(own[i])[j] = Q::vecs(interior[i])[j];
          }
        });
      } else {
        assemble_costs_and_dynamics(team, qp, t, team.entry(shift), own);
      }
      add_inequalities(team, qp, t, own);
      if (t > 0) {
        const Block<Real> above = strip(t - 1).from(0, qp.width);
        update_block<Sign::kSubtract, Part::kUpper>(team, own, 0, coupled_variables(qp), coupling_,
                                                    above, inverse_pivots(qp, t - 1), above, n);
      }
      for (int i = 0; i < n; i += kPanel) {
        with_count<kPanel>(n - i, [&](auto count) {
          constexpr int kRows = decltype(count)::value;
          if (i > 0) {
            update_block<Sign::kSubtract, Part::kUpper>(team, own, i, i + kRows, chunks, own,
                                                        inverse_pivots(qp, t), own, i);
          }
          eliminate<kRows>(team, qp, t, i, indefinite, bad_pivots);
        });
      }
    }
    return splat<Vec>(bad_pivots) == 0.0;
  }

  // v = S^-1 v
  TG_FN void solve(const Team& team, const Q& qp, Real* v) const {
    const int n = qp.shape.variables;
    for (int t = 0; t < qp.nodes; ++t) {
      for (int i = 0; i < n; i += kPanel) {
        with_count<kPanel>(n - i, [&](auto rows) {
          forward<decltype(rows)::value>(team, qp, t, i, v + t * qp.width);
        });
      }
    }
    for (int t = qp.nodes - 1; t >= 0; --t) {
      for (int i = (panels_ - 1) * kPanel; i >= 0; i -= kPanel) {
        with_count<kPanel>(n - i, [&](auto rows) {
          backward<decltype(rows)::value>(team, qp, t, i, v + t * qp.width);
        });
      }
    }
  }

 private:
  // A panel's own triangle of D^-1 R is kept apart from its strip, so that all which is left in
  // the strip can be read in whole Vecs.
  static constexpr int kTriangle = kPanel * (kPanel - 1) / 2;
  TG_INLINE static constexpr int at(int row, int column) { return column * (column - 1) / 2 + row; }

  TG_INLINE Block<Real> strip(int t) const { return {strips_[t], stride_}; }
  TG_INLINE Real* inverse_pivots(const Q& qp, int t) const {
    return inverse_pivots_ + t * qp.width;
  }
  TG_INLINE Real* triangle(int t, int first) const {
    return triangles_ + (t * panels_ + first / kPanel) * kTriangle;
  }
  TG_INLINE int chunks_at(const Q& qp, int t) const {
    return qp.chunks + (t < qp.shape.horizon ? coupling_ : 0);
  }

  template <int Rows>
  TG_INLINE void eliminate(const Team& team, const Q& qp, int t, int first, bool indefinite,
                           Real& bad_pivots) {
    const Block<Real> panel = strip(t).from(first, 0);
    Real corner[Rows][Rows], inverse[Rows], unit[kTriangle] = {};
    TG_UNROLL for (int i = 0; i < Rows; ++i) {
      TG_UNROLL for (int j = i; j < Rows; ++j) corner[i][j] = panel[i][first + j];
    }
    TG_UNROLL for (int k = 0; k < Rows; ++k) {
      const Real pivot = corner[k][k];
      if (t == 0 && first + k < qp.shape.pinned) {
        inverse[k] = Real{};
      } else {
        inverse[k] = 1.0 / pivot;
        bad_pivots = (indefinite ? absolute(pivot) : pivot) > 0.0 ? bad_pivots : splat<Real>(1.0);
      }
      TG_UNROLL for (int i = k + 1; i < Rows; ++i) {
        unit[at(k, i)] = corner[k][i] * inverse[k];
        TG_UNROLL for (int j = i; j < Rows; ++j) corner[i][j] -= unit[at(k, i)] * corner[k][j];
      }
    }
    TG_UNROLL for (int i = 0; i < Rows; ++i) inverse_pivots(qp, t)[first + i] = inverse[i];
    constexpr int kEntries = at(0, Rows);
    TG_UNROLL for (int i = 0; i < kEntries; ++i) triangle(t, first)[i] = unit[i];
    const int begin = (first + Rows) / Team::kSpan;
    team.for_each(chunks_at(qp, t) - begin, [&](int offset) {
      Vec column[Rows];
      TG_UNROLL for (int i = 0; i < Rows; ++i) {
        column[i] = Q::vecs(panel[i])[begin + offset];
        if (offset == 0) column[i] = team.without_first((first + Rows) % Team::kSpan, column[i]);
        TG_UNROLL for (int k = 0; k < i; ++k) column[i] -= unit[at(k, i)] * column[k];
        Q::vecs(panel[i])[begin + offset] = column[i];
      }
    });
  }

  // A strip's columns run on into the next stage, and so does v.
  template <int Rows>
  TG_INLINE void forward(const Team& team, const Q& qp, int t, int first, Real* v) const {
    const Block<Real> panel = strip(t).from(first, 0);
    const Real* unit = triangle(t, first);
    Real solved[Rows];
    TG_UNROLL for (int i = 0; i < Rows; ++i) {
      solved[i] = v[first + i];
      TG_UNROLL for (int k = 0; k < i; ++k) solved[i] -= unit[at(k, i)] * solved[k];
    }
    TG_UNROLL for (int i = 0; i < Rows; ++i) solved[i] *= inverse_pivots(qp, t)[first + i];
    const int begin = (first + Rows) / Team::kSpan;
    team.for_each(chunks_at(qp, t) - begin, [&](int offset) {
      Vec rest = Q::vecs(v)[begin + offset];
      TG_UNROLL for (int i = 0; i < Rows; ++i) rest -=
          solved[i] * Q::vecs(panel[i])[begin + offset];
      Q::vecs(v)[begin + offset] = rest;
    });
    TG_UNROLL for (int i = 0; i < Rows; ++i) v[first + i] = solved[i];
  }

  template <int Rows>
  TG_INLINE void backward(const Team& team, const Q& qp, int t, int first, Real* v) const {
    const Block<Real> panel = strip(t).from(first, 0);
    const Real* unit = triangle(t, first);
    const int begin = (first + Rows) / Team::kSpan, end = chunks_at(qp, t);
    Vec dot[Rows] = {};
    team.for_each(end - begin, [&](int offset) {
      const int j = end - 1 - offset;  // the entries that were solved last come last
      TG_UNROLL for (int i = 0; i < Rows; ++i) dot[i] += Q::vecs(panel[i])[j] * Q::vecs(v)[j];
    });
    Real solved[Rows];
    TG_UNROLL for (int i = 0; i < Rows; ++i) solved[i] = team.entry(team.sum(dot[i]));
    TG_UNROLL for (int i = Rows - 1; i >= 0; --i) {
      solved[i] = v[first + i] - inverse_pivots(qp, t)[first + i] * solved[i];
      TG_UNROLL for (int k = Rows - 1; k > i; --k) solved[i] -= unit[at(i, k)] * solved[k];
      v[first + i] = solved[i];
    }
  }

  int panels_, coupling_, stride_;
  Stack<Real> strips_;  // one a stage, and a spare for a time-invariant problem's interior
  Real *inverse_pivots_, *triangles_;
};

}  // namespace turbompc::TG_BUILD
