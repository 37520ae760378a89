// S = L D L' with a unit lower triangular L, for a team of many members that share one problem.
//
// A GPU pays for a float64 instruction by the warp, however few of its threads need it. So each
// step gives a member one entry or one column, and no step needs a reduction.
//
// The rows are eliminated in panels. A stage's strip then holds D on its diagonal and L' to the
// right of each panel's square corner. The corner itself holds L, below the diagonal.
// A pinned variable gets D^-1 = 0, which removes it from the system exactly.
#pragma once

#include "strips.hpp"

namespace turbompc::TG_BUILD {

template <class Team>
class Ldl {
  static_assert(Team::kSpan == 1 && std::is_same_v<typename Team::Real, double>);

 public:
  using Q = Qp<Team>;
  // Fewer rows save float64 instructions in the corners, and cost barriers and loads.
  static constexpr int kPanelRows = 3;

  TG_FN Ldl(const Q& qp, Arena<Team>& arena)
      : n_(qp.shape.variables), coupled_(coupled_variables(qp)), horizon_(qp.shape.horizon) {
    const int stride = n_ + coupled_;
    strips_ = {{arena.take(std::ptrdiff_t{qp.nodes} * n_ * stride), stride}, n_ * stride};
    unscaled_ = arena.take(kPanelRows * stride);
    inverse_pivots_ = arena.take(qp.nodes * n_);
    halfway_ = arena.take(qp.nodes * n_);
  }

  // Returns whether every pivot was positive, or with `indefinite`, neither zero nor NaN.
  TG_FN bool factor(const Team& team, const Q& qp, double shift, bool indefinite) {
    assemble_strips(team, qp, shift, strips_);
    const int pinned = qp.shape.pinned;
    for (int t = 0; t <= horizon_; ++t) {
      for (int first = 0; first < n_; first += kPanelRows) {
        with_count<kPanelRows>(n_ - first, [&](auto rows) {
          const Panel panel = panel_at(t, first);
          eliminate<decltype(rows)::value>(team, panel, pinned);
          update_trailing_triangle<decltype(rows)::value>(team, panel);
        });
      }
    }
    double failed = 0.0;
    team.for_each(qp.nodes, n_, [&](int t, int i) {
      const double pivot = strips_[t][i][i];
      if (t * n_ + i >= pinned && !((indefinite ? absolute(pivot) : pivot) > 0.0)) failed = 1.0;
    });
    return team.max(failed) == 0.0;
  }

  // v = S^-1 v
  TG_FN void solve(const Team& team, const Q& qp, double* v) const {
    for (int t = 0; t <= horizon_; ++t) {
      for (int first = 0; first < n_; first += kPanelRows) {
        with_count<kPanelRows>(n_ - first, [&](auto rows) {
          forward<decltype(rows)::value>(team, panel_at(t, first), v);
        });
      }
    }
    team.for_each(qp.nodes * n_, [&](int i) { halfway_[i] *= inverse_pivots_[i]; });
    for (int t = horizon_; t >= 0; --t) {
      for (int first = (n_ - 1) / kPanelRows * kPanelRows; first >= 0; first -= kPanelRows) {
        with_count<kPanelRows>(
            n_ - first, [&](auto rows) { backward<decltype(rows)::value>(team, t, first, v); });
      }
    }
  }

 private:
  // Up to kPanelRows rows of a strip. Its columns count from its first pivot.
  struct Panel {
    Block<double> rows;
    int variable;      // of the first pivot, among those of all stages
    int own, columns;  // within the stage, and with those of the next stage
  };

  TG_INLINE Panel panel_at(int t, int first) const {
    const int own = n_ - first;
    return {strips_[t].from(first, first), t * n_ + first, own,
            t < horizon_ ? own + coupled_ : own};
  }

  // One pivot at a time, with a member for each column. Leaves the rows of D L' in unscaled_.
  template <int Rows>
  TG_INLINE void eliminate(const Team& team, const Panel& panel, int pinned) const {
    const Block<double> a = panel.rows, unscaled{unscaled_, a.stride};
    double* const inverses = inverse_pivots_ + panel.variable;
    TG_UNROLL for (int k = 0; k < Rows; ++k) {
      team.for_each(panel.columns - k, [&](int offset) {
        const int j = k + offset;
        const double inverse = panel.variable + k < pinned ? 0.0 : 1.0 / a[k][k];
        if (j == k) {
          inverses[k] = inverse;
          return;
        }
        const double entry = a[k][j], unit = entry * inverse;
        unscaled[k][j] = entry;
        // The other members still read the corner's row k, so its L goes below the diagonal.
        (j < Rows ? a[j][k] : a[k][j]) = unit;
        TG_UNROLL for (int i = k + 1; i < Rows; ++i) {
          if (i <= j) a[i][j] -= a[k][i] * unit;
        }
      });
    }
  }

  // Subtracts the panel's share of L D L' from all later rows, with a member for each entry.
  template <int Rows>
  TG_INLINE void update_trailing_triangle(const Team& team, const Panel& panel) const {
    const Block<double> a = panel.rows, unscaled{unscaled_, a.stride};
    const int size = panel.columns - Rows, n = n_;
    // A row from the top of the triangle and one from its bottom have size + 1 entries together.
    team.for_each((size + 1) / 2, size + 1, [&](int top, int place) {
      const int bottom = size - 1 - top;
      const bool in_top = place <= bottom;
      if (!in_top && top == bottom) return;
      const int i = Rows + (in_top ? top : bottom), j = Rows + (in_top ? top + place : place - 1);
      // The rows run on into the next strip, where this one's column n is column 0.
      double& target = a[i][i < panel.own ? j : j - n];
      double entry = target;
      TG_UNROLL for (int k = 0; k < Rows; ++k) entry -= unscaled[k][i] * a[k][j];
      target = entry;
    });
  }

  // A panel's part of halfway_ = L^-1 v, which uses v up. Each member solves the corner for
  // itself, which costs its warp no more than if one did, and saves a barrier.
  template <int Rows>
  TG_INLINE void forward(const Team& team, const Panel& panel, double* v) const {
    const Block<double> a = panel.rows;
    double *const rest = v + panel.variable, *const result = halfway_ + panel.variable;
    team.for_each(panel.columns - Rows + 1, [&](int offset) {
      double solved[Rows];
      TG_UNROLL for (int i = 0; i < Rows; ++i) {
        solved[i] = rest[i];
        TG_UNROLL for (int k = 0; k < i; ++k) solved[i] -= a[i][k] * solved[k];
      }
      if (offset == 0) {
        TG_UNROLL for (int i = 0; i < Rows; ++i) result[i] = solved[i];
        return;
      }
      const int j = Rows - 1 + offset;
      double entry = rest[j];
      TG_UNROLL for (int k = 0; k < Rows; ++k) entry -= a[k][j] * solved[k];
      rest[j] = entry;
    });
  }

  // A panel's part of v = L'^-1 halfway_, with a member for each earlier row that has its columns.
  template <int Rows>
  TG_INLINE void backward(const Team& team, int t, int first, double* v) const {
    const Panel panel = panel_at(t, first);
    const Block<double> a = panel.rows;
    double *const rest = halfway_ + panel.variable, *const result = v + panel.variable;
    const int n = n_, shared = t > 0 ? coupled_ - first : 0;  // columns of the strip before
    team.for_each(1 + first + (shared > 0 ? n : 0), [&](int above) {
      double solved[Rows];
      TG_UNROLL for (int i = Rows - 1; i >= 0; --i) {
        solved[i] = rest[i];
        TG_UNROLL for (int k = Rows - 1; k > i; --k) solved[i] -= a[k][i] * solved[k];
      }
      if (above == 0) {
        TG_UNROLL for (int i = 0; i < Rows; ++i) result[i] = solved[i];
        return;
      }
      const bool own = above <= first;
      const double* row = a[-above] + (own ? 0 : n);
      double entry = rest[-above];
      TG_UNROLL for (int k = 0; k < Rows; ++k) {
        if (own || k < shared) entry -= row[k] * solved[k];
      }
      rest[-above] = entry;
    });
  }

  int n_, coupled_, horizon_;
  Stages strips_;
  double *unscaled_, *inverse_pivots_, *halfway_;
};

}  // namespace turbompc::TG_BUILD
