// One thread's share of a batch of whole solves. Its problems run to their end in one workspace.
#pragma once

#include <algorithm>

#include "../core/sqp/solver.hpp"
#include "cached_cholesky.hpp"
#include "kernels.hpp"
#include "programs/interleaved.hpp"
#include "teams.hpp"

namespace turbompc::TG_BUILD {

// The problem's functions, as core/sqp/workspace.hpp asks for them.
struct StageFunctions {
  const SolveProgram& program;
  const double* constants;
  const double** inputs;  // a row for each lane
  void* slots;

  bool is_shared(sqp::Evaluation evaluation) const {
    return program.evaluations[evaluation].shared;
  }

  Sums sums_of(sqp::Evaluation evaluation) const {
    const StageProgram& own = program.evaluations[evaluation];
    return {own.sums.cleared,           own.sums.terms.data(), constants,
            program.inputs.data(),      own.outputs,           int(own.sums.terms.size()),
            int(program.inputs.size()), sqp::kSumCount,        program.slots};
  }

  // The multipliers' two rows are those of the dynamics and of the inequalities.
  void evaluate(const WithinBlocks&, sqp::Evaluation evaluation, const double* z, Block<double> y,
                double* const* sums, PackMask = PackMask{}) const {
    inputs[0] = z, inputs[1] = y[0], inputs[2] = y[1];
    run_sums(sums_of(evaluation), {inputs, sums, 1}, slots);
  }

  void evaluate(const AcrossProblems&, sqp::Evaluation evaluation, const Pack* z, Block<Pack> y,
                Pack* const* sums) const {
    run_interleaved(sums_of(evaluation), {{z, y[0], y[1]}, inputs, sums}, slots, AllLanes{});
  }

  void evaluate(const AcrossProblems&, sqp::Evaluation evaluation, const Pack* z, Block<Pack> y,
                Pack* const* sums, PackMask which) const {
    run_interleaved(sums_of(evaluation), {{z, y[0], y[1]}, inputs, sums}, slots, SomeLanes{which});
  }
};

// The QP comes first, so that its factor is where another call has left it.
template <class Team>
struct Workshop {
  Arena<Team> arena;
  QpSolver<Team, CachedCholesky> qp_solver;
  StageFunctions functions;
  Solver<Team, StageFunctions, CachedCholesky> solver;

  Workshop(const Team& team, const SolveProgram& program, const double* constants, void* memory)
      : arena{static_cast<typename Team::Real*>(memory)},
        qp_solver(program.nlp.shape, program.nlp.settings, program.nlp.table, arena),
        functions{program, constants, static_cast<const double**>(take(program.inputs.size())),
                  take(program.slots + program.most_tables)},
        solver(team, program.nlp, functions, qp_solver, arena) {}

  void* take(std::ptrdiff_t packs) { return arena.take(packs * Team::kSpan); }
};

inline std::size_t solve_bytes(const SolveProgram& program) {
  const auto bytes_for = [&](auto team) {
    const Workshop<decltype(team)> measured(team, program, nullptr, nullptr);
    return kWorkspaceAlignment + sizeof(typename decltype(team)::Real) * measured.arena.used;
  };
  return program.simd == Simd::kAcrossProblems ? bytes_for(AcrossProblems{})
                                               : bytes_for(WithinBlocks{});
}

// Returns false if the queue is empty.
inline bool take_problem(const SolveProgram& program, SolveQueue& queue, Lane& lane,
                         const double** inputs) {
  if (queue.next.load() >= queue.problems) return false;
  const int problem = queue.next.fetch_add(1);
  if (problem >= queue.problems) return false;
  queue.locate(problem, lane, inputs + kPointInputs);
  if (const sqp::Options& options = program.nlp.options; options.trace) {
    std::fill_n(lane.out[sqp::kTrace], std::ptrdiff_t{sqp::kTraceSize} * options.max_iterations,
                kNan);
  }
  return true;
}

inline void solve_in_turn(const SolveProgram& program, SolveQueue& queue, OneThread thread,
                          void* memory) {
  Lane lane{};
  const WithinBlocks team{thread, &lane};
  Workshop<WithinBlocks> shop(team, program, queue.constants, memory);
  const PackMask all = everywhere_if<Pack>(true);
  while (take_problem(program, queue, lane, shop.functions.inputs)) {
    for (shop.solver.admit(all); any_lane(shop.solver.running());) shop.solver.step();
    shop.solver.report(all);
  }
}

// A lane whose problem has ended gets another, once the idle lanes have lost a whole vector's step
// between them. Sooner, it would slow the others: a first iteration's QP takes the longest.
inline void solve_side_by_side(const SolveProgram& program, SolveQueue& queue, OneThread thread,
                               void* memory) {
  Lane lanes[kWidth] = {};
  const AcrossProblems team{thread, lanes, kWidth};
  Workshop<AcrossProblems> shop(team, program, queue.constants, memory);
  auto& solver = shop.solver;
  const std::size_t count = program.inputs.size();
  const double** const inputs = shop.functions.inputs;
  for (;;) {
    PackMask fresh{};
    for (int k = 0; k < kWidth; ++k) {
      if (solver.running()[k]) continue;
      if (take_problem(program, queue, lanes[k], inputs + k * count)) {
        fresh[k] = -1;
      } else if (!lanes[k].in[sqp::kKnown]) {  // it has never had a problem, so it repeats lane 0
        std::copy_n(lanes[0].in, kInputs, lanes[k].in);
        std::copy_n(inputs, k > 0 ? count : 0, inputs + k * count);
      }
    }
    if (any_lane(fresh)) solver.admit(fresh);
    const PackMask started = solver.running();
    if (!any_lane(started)) return;
    for (int lost = 0; any_lane(solver.running());) {
      for (int k = 0; k < kWidth; ++k) lost += !solver.running()[k];
      if (lost > kWidth && queue.next.load() < queue.problems) break;
      solver.step();
    }
    const PackMask finished = started && !solver.running();
    solver.report(finished);
    for (int k = 0; k < kWidth; ++k) {
      if (finished[k]) std::fill_n(lanes[k].out, kMostOutputs, nullptr);
    }
  }
}

inline void solve_whole(const SolveProgram& program, SolveQueue& queue, void* workspace) {
  const OneThread thread{static_cast<bool*>(workspace)};
  void* const memory = static_cast<char*>(workspace) + kWorkspaceAlignment;
  if (queue.next.load() >= queue.problems) return;
  if (program.simd == Simd::kAcrossProblems)
    return solve_side_by_side(program, queue, thread, memory);
  solve_in_turn(program, queue, thread, memory);
}

}  // namespace turbompc::TG_BUILD
