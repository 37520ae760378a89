// The fused loop: one method and one linear solver, from the caller's arrays back to them.
#pragma once

#include "../linalg/cholesky.hpp"
#include "active_set.hpp"
#include "admm.hpp"
#include "newton.hpp"

namespace turbompc::TG_BUILD {

template <class Vec>
TG_INLINE MaskOf<Vec> past([[maybe_unused]] const Settings& settings,
                           [[maybe_unused]] Vec deadline) {
#if !defined(__CUDA_ARCH__)
  if (settings.clock) return deadline <= settings.clock();
#endif
  return MaskOf<Vec>{};
}

// An iteration is `prepare`, a linear solve of qp.step, and `advance`. A driver whose linear solver
// runs elsewhere keeps this between the two.
template <class Method>
struct Loop {
  Method method;
  MaskOf<typename Method::Vec> factored;

  TG_INLINE auto running() const { return method.info.running(); }

  template <class Team>
  TG_INLINE void start(const Team& team, Qp<Team>& qp, const Settings& settings,
                       const Info<typename Team::Vec>& begun) {
    method.info = begun;
    method.start(team, qp, settings);
    factored = running();
  }

  // `factor(shift, indefinite)` says where it worked. Returns whether any problem needs the solve.
  template <class Team, class Factor>
  TG_INLINE bool prepare(const Team& team, Qp<Team>& qp, const Settings& settings, Factor factor) {
    method.prepare(team, qp, settings);
    if (team.any(running() && method.stale)) {
      factored = factor(method.shift(settings), settings.purpose == Purpose::kDerivative);
    }
    return team.any(running() && factored);
  }

  // Also stops the problems that have used up their iterations, or their time.
  template <class Team, class Vec = typename Team::Vec>
  TG_INLINE void advance(const Team& team, Qp<Team>& qp, const Settings& settings) {
    const auto ran = running();
    auto& info = method.info;
    method.advance(team, qp, settings, factored);
    info.iterations += ran ? splat<Vec>(1.0) : Vec{};
    const auto spent = running() && (info.iterations >= double(settings.max_iterations) ||
                                     past(settings, qp.asked(kDeadline)));
    if (!team.any(spent)) return;
    if (settings.purpose == Purpose::kWhole) {
      move_inside_bounds(team, qp, spent);
      recompute_products(team, qp, spent);
    }
    measure_residuals(team, qp, settings, spent, info);
    info.stop(spent && !finite(info.primal + info.dual), kNonFinite);
    info.stop(spent, kMaxIterations);
  }
};

template <class Method, class Team, class LinearSolver>
TG_FN Info<typename Team::Vec> iterate(const Team& team, Qp<Team>& qp, LinearSolver& linear,
                                       const Settings& settings,
                                       const Info<typename Team::Vec>& begun) {
  const auto factor = [&](auto... how) { return linear.factor(team, qp, how...); };
  Loop<Method> loop;
  for (loop.start(team, qp, settings, begun); team.any(loop.running());
       loop.advance(team, qp, settings)) {
    if (!loop.prepare(team, qp, settings, factor)) continue;
    // An iterative solver can meet negative curvature that its `factor` did not.
    if constexpr (std::is_void_v<decltype(linear.solve(team, qp, qp.step))>) {
      linear.solve(team, qp, qp.step);
    } else {
      loop.factored = linear.solve(team, qp, qp.step);
    }
  }
  return loop.method.info;
}

// A QP with its methods, in one workspace.
template <class Team, template <class> class LinearSolver = Cholesky>
struct QpSolver {
  Qp<Team> qp;
  LinearSolver<Team> linear;
  ActiveSet<Team> active_set;

  TG_FN QpSolver(const Shape& shape, const Settings& settings, const std::int32_t* bounded,
                 Arena<Team>& arena)
      : QpSolver(shape, settings, bounded, arena, arena) {}

  TG_FN QpSolver(const Shape& shape, const Settings& settings, const std::int32_t* bounded,
                 Arena<Team>& arena, Arena<Team>& for_factors)
      : qp(shape, settings, bounded, arena),
        linear(qp, for_factors),
        active_set(qp, settings, for_factors) {}

  // For data that are already in the workspace. The solution stays there.
  TG_FN Info<typename Team::Vec> solve(const Team& team, const Settings& settings) {
    const auto info = first_try(team, settings);
    if (!team.any(info.running())) return info;
    if (settings.method == Method::kAdmm)
      return iterate<Admm<Team>>(team, qp, linear, settings, info);
    if (qp.priced() || qp.conic()) return iterate<Newton<Team>>(team, qp, linear, settings, info);
    return iterate<Newton<Team, true>>(team, qp, linear, settings, info);
  }

  // The active-set method keeps state that several members could not share.
  TG_INLINE Info<typename Team::Vec> first_try(const Team& team, const Settings& settings) {
    if constexpr (Team::kAlone) {
      if (active_set.applies()) return try_active_set(team, settings);
    }
    return begin(team, qp, settings);
  }

  // A residual within the tolerance shows that the matrices are finite, but for the entries of the
  // pinned variables. So only a problem that is left unsolved has its later stages checked.
  template <class Vec = typename Team::Vec>
  TG_FN Info<Vec> try_active_set(const Team& team, const Settings& settings) {
    Info<Vec> info = begin(team, qp, settings, 1);
    active_set.solve(team, qp, settings, info);
    const auto unsolved = info.status != double{kSolved};
    if (!team.any(unsolved)) return info;
    const auto broken = unsolved && team.sum(poison_in_matrices(team, qp, kAllStages)) != 0.0;
    info.status = broken ? splat<Vec>(double{kNonFinite}) : info.status;
    info.primal = broken ? splat<Vec>(kNan) : info.primal;
    info.earlier_iterations = broken ? Vec{} : info.earlier_iterations;
    return info;
  }
};

// Reals of workspace that `solve` needs.
template <class Team, template <class> class LinearSolver = Cholesky>
TG_FN std::ptrdiff_t workspace_size(const Shape& shape, const Settings& settings) {
  Arena<Team> arena{nullptr};
  [[maybe_unused]] const QpSolver<Team, LinearSolver> solver(shape, settings, nullptr, arena);
  return arena.used;
}

template <template <class> class LinearSolver = Cholesky, class Team>
TG_FN void solve(const Team& team, const Shape& shape, const Settings& settings,
                 const std::int32_t* bounded, typename Team::Real* workspace) {
  Arena<Team> arena{workspace};
  QpSolver<Team, LinearSolver> solver(shape, settings, bounded, arena);
  load(team, solver.qp);
  finish(team, solver.qp, solver.solve(team, settings));
}

}  // namespace turbompc::TG_BUILD
