// The solver of an exported controller. One file includes it, and that does not depend on the
// problem.
#pragma once

#include "step.hpp"
// After the target.
#include "../cpu/cached_cholesky.hpp"
#include "../printed/solve.hpp"

#if defined(TG_VECTORS)
#include "../cpu/teams.hpp"
#endif

namespace turbompc::TG_BUILD {

#if defined(TG_VECTORS)
using Team = WithinBlocks;

inline Team team_on(const Lane& lane, bool* holds_factor) { return {{holds_factor}, &lane}; }
#else
struct Team : ScalarTeam<OnLane<Alone> > {
  static constexpr int kTileColumns = 2, kWideTileColumns = 2, kSparseRows = 2;
  static constexpr bool kKeepsWorkspace = true;
  bool* holds_factor;
};

inline Team team_on(const Lane& lane, bool* holds_factor) { return {{{{}, &lane}}, holds_factor}; }
#endif

void run_solve(int solve, const Lane& lane, const double* const* further, SolverMemory& memory,
               Deadline deadline) {
  if (memory.last_solve != solve) memory = {solve, {}};
  sqp::Nlp nlp{};
  describe(solve, nlp);
  nlp.settings.clock = deadline.clock;
  Arena<Team> arena{reinterpret_cast<double*>(&memory + 1)};
  QpSolver<Team, CachedCholesky> qp_solver(nlp.shape, nlp.settings, nlp.table, arena);
  if (deadline.clock) nlp.options.time_limit = deadline.time - deadline.clock();
  solve_printed(team_on(lane, memory.holds_factor), nlp, {solve, further}, qp_solver, arena);
}

}  // namespace turbompc::TG_BUILD
