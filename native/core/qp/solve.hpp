// The fused loop: one method and one linear solver, from the caller's arrays back to them.
#pragma once

#include "../linalg/cholesky.hpp"
#include "admm.hpp"
#include "newton.hpp"

namespace turbompc::TG_BUILD {

// Counts an iteration, and stops the problems that have used up theirs.
template <class Team, class Vec>
TG_FN void count_iteration(const Team& team, Qp<Team>& qp, const Settings& settings,
                           MaskOf<Vec> ran, Info<Vec>& info) {
  info.iterations += ran ? splat<Vec>(1.0) : Vec{};
  const auto spent = info.running() && info.iterations >= double(settings.max_iterations);
  if (!team.any(spent)) return;
  if (settings.purpose == Purpose::kWhole) {
    move_inside_bounds(team, qp, spent);
    recompute_products(team, qp, spent);
  }
  measure_residuals(team, qp, settings, spent, info);
  info.stop(spent && !finite(info.primal + info.dual), kNonFinite);
  info.stop(spent, kMaxIterations);
}

template <class Method, class Team, class LinearSolver>
TG_FN void iterate(const Team& team, Qp<Team>& qp, LinearSolver& linear, const Settings& settings) {
  const bool indefinite = settings.purpose == Purpose::kDerivative;
  Method method;
  method.start(team, qp, settings);
  auto factored = method.info.running();
  while (team.any(method.info.running())) {
    const auto ran = method.info.running();
    method.prepare(team, qp, settings);
    if (team.any(ran && method.stale)) {
      factored = linear.factor(team, qp, method.shift(settings), indefinite);
    }
    if (team.any(ran && factored)) {
      // An iterative solver can meet negative curvature that its `factor` did not.
      if constexpr (std::is_void_v<decltype(linear.solve(team, qp, qp.step))>) {
        linear.solve(team, qp, qp.step);
      } else {
        factored = linear.solve(team, qp, qp.step);
      }
    }
    method.advance(team, qp, settings, factored);
    count_iteration(team, qp, settings, ran, method.info);
  }
  finish(team, qp, method.info);
}

// Reals of workspace that `solve` needs.
template <class Team, template <class> class LinearSolver = Cholesky>
TG_FN std::ptrdiff_t workspace_size(const Shape& shape, const Settings& settings) {
  Arena<Team> arena{nullptr};
  const Qp<Team> qp(shape, settings, nullptr, arena);
  [[maybe_unused]] const LinearSolver<Team> linear(qp, arena);
  return arena.used;
}

template <template <class> class LinearSolver = Cholesky, class Team>
TG_FN void solve(const Team& team, const Shape& shape, const Settings& settings,
                 const std::int32_t* bounded, typename Team::Real* workspace) {
  Arena<Team> arena{workspace};
  Qp<Team> qp(shape, settings, bounded, arena);
  LinearSolver<Team> linear(qp, arena);
  if (settings.method == Method::kAdmm) {
    iterate<Admm<Team>>(team, qp, linear, settings);
  } else {
    iterate<Newton<Team>>(team, qp, linear, settings);
  }
}

}  // namespace turbompc::TG_BUILD
