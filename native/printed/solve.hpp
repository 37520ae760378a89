// One whole solve of a problem whose functions are printed source. It follows a target's header.
#pragma once

#include "../core/sqp/solver.hpp"
#include "source.hpp"

namespace turbompc::TG_BUILD {

// As core/sqp/workspace.hpp asks for them.
struct PrintedFunctions {
  int solve;
  const double* const* further;

  TG_INLINE static bool is_shared(sqp::Evaluation) { return false; }

  template <class Team, class... Which>
  TG_INLINE void evaluate(const Team& team, sqp::Evaluation evaluation, const double* z,
                          Block<double> y, double* const* sums, Which...) const {
    team.barrier();  // some member may still be reading the last sums
    if (evaluation != sqp::kDegenerate) {
      return TG_BUILD::evaluate(solve, evaluation, {z, y[0], y[1], further, sums});
    }
    // All stages add to this one number, so each member keeps a share of it.
    double share = 0.0, *own[sqp::kSumCount] = {};
    own[sqp::kDegenerateGradient] = &share;
    TG_BUILD::evaluate(solve, evaluation, {z, y[0], y[1], further, own});
    share = Crew::sum(share);
    team.for_each(1, [&](int) { *sums[sqp::kDegenerateGradient] = share; });
  }
};

template <class Team, template <class> class LinearSolver>
TG_FN void solve_printed(const Team& team, const sqp::Nlp& nlp, PrintedFunctions functions,
                         QpSolver<Team, LinearSolver>& qp_solver, Arena<Team>& arena) {
  Solver<Team, PrintedFunctions, LinearSolver> solver(team, nlp, functions, qp_solver, arena);
  const auto its_problem = everywhere_if<typename Team::Vec>(true);
  for (solver.admit(its_problem); team.any(solver.running());) solver.step();
  solver.report(its_problem);
}

}  // namespace turbompc::TG_BUILD
