// One thread's share of a batch of whole solves, or of their derivatives. Its problems run to their
// end in one workspace.
#pragma once

#include "../core/sqp/derivative.hpp"
#include "../core/sqp/solver.hpp"
#include "workshop.hpp"

namespace turbompc::TG_BUILD {

// A lane whose problem has ended gets another, once the idle lanes have lost a whole vector's step
// between them. Sooner, it would slow the others: a first iteration's QP takes the longest.
template <class Team>
void solve_problems(const SolveProgram& program, SolveQueue& queue, void* workspace) {
  Workshop<Team, Solver> shop(program, &queue, workspace);
  constexpr int kLanes = decltype(shop)::kLanes;
  auto& solver = shop.engine;
  const sqp::Options& options = program.nlp.options;
  for (;;) {
    PackMask fresh{};
    for (int k = 0; k < kLanes; ++k) {
      if (solver.running()[k] || !shop.take_problem(k)) continue;
      for (int i = 0; i < Team::kSpan; ++i) fresh[k + i] = -1;
      const std::ptrdiff_t entries = std::ptrdiff_t{sqp::kTraceSize} * options.max_iterations;
      if (options.trace) std::fill_n(shop.lane(k).out[sqp::kTrace], entries, kNan);
    }
    if (any_lane(fresh)) solver.admit(fresh);
    const PackMask started = solver.running();
    if (!any_lane(started)) return;
    for (int lost = 0; any_lane(solver.running()); solver.step()) {
      for (int k = 0; k < kLanes; ++k) lost += !solver.running()[k];
      if (lost > kLanes && !queue.empty()) break;
    }
    const PackMask finished = started && !solver.running();
    solver.report(finished);
    for (int k = 0; k < kLanes; ++k) {
      if (finished[k]) shop.stop_storing(k);
    }
  }
}

// The functions' own derivatives are a sum over stages: before the system in forward mode, and
// after it in reverse.
template <class Team>
void differentiate_problems(const SolveProgram& program, SolveQueue& queue, void* workspace) {
  Workshop<Team, Differentiator> shop(program, &queue, workspace);
  constexpr int kLanes = decltype(shop)::kLanes;
  const ChangeProgram& changes = program.changes;
  const int input_count = int(changes.sources.size()), output_count = int(changes.targets.size());
  const Sums sums{changes.sums.cleared,
                  changes.sums.terms.data(),
                  queue.constants,
                  changes.inputs.data(),
                  changes.outputs.data(),
                  int(changes.sums.terms.size()),
                  input_count,
                  output_count,
                  program.slots};
  const double** const inputs = const_cast<const double**>(shop.spare_pointers());
  double** const outputs = shop.spare_pointers() + kLanes * input_count;
  for (int count = kLanes; count == kLanes;) {
    for (count = 0; count < kLanes && shop.take_problem(count); ++count) {
      double* const* arrays = shop.arrays(count);
      for (int i = 0; i < input_count; ++i)
        inputs[count * input_count + i] = arrays[changes.sources[i]];
      for (int i = 0; i < output_count; ++i)
        outputs[count * output_count + i] = arrays[changes.targets[i]];
    }
    if (count == 0) return;
    for (int k = count; k < kLanes; ++k) shop.stop_storing(k);
    const bool forward = program.job == Job::kPushForward;
    if (!forward) shop.engine.pull_back(program.job == Job::kPullBack);
    run_sums(sums, {inputs, outputs, count}, shop.slots());
    if (forward) shop.engine.push_forward();
  }
}

template <class Team>
std::size_t workshop_bytes(const SolveProgram& program) {
  return program.job == Job::kSolve
             ? Workshop<Team, Solver>(program, nullptr, nullptr).bytes()
             : Workshop<Team, Differentiator>(program, nullptr, nullptr).bytes();
}

inline std::size_t solve_bytes(const SolveProgram& program) {
  return program.simd == Simd::kAcrossProblems ? workshop_bytes<AcrossProblems>(program)
                                               : workshop_bytes<WithinBlocks>(program);
}

template <class Team>
void do_job(const SolveProgram& program, SolveQueue& queue, void* workspace) {
  if (program.job == Job::kSolve) return solve_problems<Team>(program, queue, workspace);
  differentiate_problems<Team>(program, queue, workspace);
}

inline void solve_whole(const SolveProgram& program, SolveQueue& queue, void* workspace) {
  if (queue.empty()) return;
  if (program.simd == Simd::kWithinBlocks) return do_job<WithinBlocks>(program, queue, workspace);
  do_job<AcrossProblems>(program, queue, workspace);
}

}  // namespace turbompc::TG_BUILD
