// Conjugate gradients on S, with the symmetric stair preconditioner. Every step of it is parallel
// over stages.
//
// With D the diagonal blocks of S and O the rest, the preconditioner is D^-1 - D^-1 O D^-1. It is
// positive definite whenever a block-tridiagonal S is.
#pragma once

#include "tridiagonal.hpp"

namespace turbompc::TG_BUILD {

// The methods solve for a change and measure their own residuals, so an inexact solve can cost
// iterations but never a wrong status.
constexpr double kPcgTolerance = 1e-10;  // of the right side, in the preconditioner's norm
constexpr int kPcgStepsPerVariable = 10;

template <class Team>
class ConjugateGradients {
 public:
  TG_FN ConjugateGradients(const Tridiagonal& s, Arena<Team>& arena)
      : s_(s), inverses_{arena.take(std::ptrdiff_t{s.nodes} * s.n * s.n), s.nodes, s.n, 0} {
    const auto take = [&](auto&... vectors) { ((vectors = arena.take(s.nodes * s.n)), ...); };
    take(residual_, direction_, product_, work_);
  }

  TG_INLINE const Tridiagonal& matrix() const { return s_; }

  // Inverts the diagonal blocks by Gauss-Jordan elimination. Returns whether every pivot was
  // positive, or with `indefinite`, not zero.
  TG_FN bool precondition(const Team& team, bool indefinite) {
    const int n = s_.n;
    team.for_each(s_.nodes, n, [&](int t, int j) {
      for (int i = 0; i < n; ++i) inverses_.strip(t)[i][j] = s_.strip(t)[i][j];
    });
    double bad_pivots = 0.0;
    for (int k = 0; k < n; ++k) {
      team.for_each(s_.nodes, n, [&](int t, int j) {
        if (j == k) return;
        const Block<double> a = inverses_.strip(t);
        const double multiple = a[k][j] /= a[k][k];
        for (int i = 0; i < n; ++i) a[i][j] -= i == k ? 0.0 : a[i][k] * multiple;
      });
      team.for_each(s_.nodes, [&](int t) {
        const Block<double> a = inverses_.strip(t);
        const double pivot = a[k][k];
        bad_pivots += acceptable(pivot, indefinite) ? 0.0 : 1.0;
        for (int i = 0; i < n; ++i) a[i][k] = (i == k ? 1.0 : -a[i][k]) / pivot;
      });
    }
    return team.sum(bad_pivots) == 0.0;
  }

  // v = S^-1 v. Returns false if a direction shows that S is not positive definite.
  TG_FN bool solve(const Team& team, double* v, bool indefinite) const {
    const int size = s_.nodes * s_.n;
    team.for_each(size, [&](int i) {
      residual_[i] = v[i];
      v[i] = direction_[i] = 0.0;
    });
    double enough = 0.0, before = 0.0;
    for (int step = 0; step / kPcgStepsPerVariable <= size; ++step) {
      const double now = apply_preconditioner(team);
      if (!finite(now)) {
        fill(team, v, size, kNan);
        return true;
      }
      if (step == 0) enough = kPcgTolerance * kPcgTolerance * absolute(now);
      if (absolute(now) <= enough) return true;
      if (!acceptable(now, indefinite)) return false;
      const double kept = step == 0 ? 0.0 : now / before;
      team.for_each(size, [&](int i) { direction_[i] = work_[i] + kept * direction_[i]; });
      const double curvature = multiply(team);
      if (!acceptable(curvature, indefinite)) return false;
      const double length = now / curvature;
      team.for_each(size, [&](int i) {
        v[i] += length * direction_[i];
        residual_[i] -= length * product_[i];
      });
      before = now;
    }
    return true;
  }

 private:
  TG_INLINE static bool acceptable(double v, bool indefinite) {
    return (indefinite ? absolute(v) : v) > 0.0;
  }

  // product = S direction. Returns direction' product.
  TG_INLINE double multiply(const Team& team) const {
    double dot = 0.0;
    team.for_each(s_.nodes, s_.n, [&](int t, int i) {
      const int at = t * s_.n + i;
      product_[at] = s_.own_product(t, i, direction_) + s_.coupling_product(t, i, direction_);
      dot += direction_[at] * product_[at];
    });
    return team.sum(dot);
  }

  // work = D^-1 (r - O D^-1 r). Returns r' work.
  TG_INLINE double apply_preconditioner(const Team& team) const {
    const int n = s_.n;
    team.for_each(s_.nodes, n,
                  [&](int t, int i) { work_[t * n + i] = inverses_.own_product(t, i, residual_); });
    team.for_each(s_.nodes, n, [&](int t, int i) {
      product_[t * n + i] = residual_[t * n + i] - s_.coupling_product(t, i, work_);
    });
    double dot = 0.0;
    team.for_each(s_.nodes, n, [&](int t, int i) {
      work_[t * n + i] = inverses_.own_product(t, i, product_);
      dot += residual_[t * n + i] * work_[t * n + i];
    });
    return team.sum(dot);
  }

  Tridiagonal s_, inverses_;
  double *residual_, *direction_, *product_, *work_;
};

// The linear solver of the fused loop.
template <class Team>
class Pcg {
 public:
  TG_FN Pcg(const Qp<Team>& qp, Arena<Team>& arena) : steps_(make_tridiagonal(qp, arena), arena) {}

  TG_FN bool factor(const Team& team, const Qp<Team>& qp, double shift, bool indefinite) {
    team.once([&] { indefinite_ = indefinite; });
    assemble(team, qp, shift, steps_.matrix());
    return steps_.precondition(team, indefinite);
  }

  TG_FN bool solve(const Team& team, const Qp<Team>&, double* v) const {
    return steps_.solve(team, v, indefinite_);
  }

 private:
  ConjugateGradients<Team> steps_;
  bool indefinite_ = false;
};

// Doubles of workspace that solve_by_pcg needs.
template <class Team>
TG_FN std::ptrdiff_t pcg_workspace_size(const SystemShape& shape) {
  Arena<Team> arena{nullptr};
  const ConjugateGradients<Team> steps({nullptr, shape.nodes, shape.n, shape.coupled}, arena);
  return arena.used;
}

// One system by itself, for the JAX loop.
template <class Team>
TG_FN void solve_by_pcg(const Team& team, const SystemShape& shape, const System& system,
                        double* workspace) {
  Arena<Team> arena{workspace};
  ConjugateGradients<Team> steps({system.strips, shape.nodes, shape.n, shape.coupled}, arena);
  team.for_each(shape.nodes * shape.n, [&](int i) { system.solution[i] = system.right_side[i]; });
  const bool worked = steps.precondition(team, shape.indefinite) &&
                      steps.solve(team, system.solution, shape.indefinite);
  team.once([&] { *system.worked = worked; });
}

}  // namespace turbompc::TG_BUILD
