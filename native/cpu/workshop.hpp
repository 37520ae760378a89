// What one thread needs for its share of a call: a workspace, and the problems that are in it.
#pragma once

#include <algorithm>
#include <utility>

#include "../core/qp/solve.hpp"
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

// The Engine is core/sqp's Solver or Differentiator. The QP comes first, so that its factor is
// where another call has left it.
template <class Team, template <class, class, template <class> class> class Engine>
class Workshop {
 public:
  static constexpr int kLanes = kWidth / Team::kSpan;

  // With a null workspace it only measures.
  Workshop(const SolveProgram& program, SolveQueue* queue, void* workspace)
      : program_(program),
        queue_(queue),
        team_(Team::on(OneThread{static_cast<bool*>(workspace)}, lanes_)),
        arena_{workspace ? reinterpret_cast<typename Team::Real*>(static_cast<char*>(workspace) +
                                                                  kWorkspaceAlignment)
                         : nullptr},
        qp_solver_(program.nlp.shape, program.nlp.settings, program.nlp.table, arena_),
        arrays_(take<double*>(program.array_count)),
        spare_(take<double*>(program.changes.sources.size() + program.changes.targets.size())),
        functions_{program, queue ? queue->constants : nullptr,
                   take<const double*>(program.inputs.size()),
                   take<Pack>(program.slots + program.most_tables)},
        engine(team_, program.nlp, functions_, qp_solver_, arena_) {}

  std::size_t bytes() const {
    return kWorkspaceAlignment + sizeof(typename Team::Real) * arena_.used;
  }

  // Returns false if the queue is empty. Lanes that have never had a problem repeat lane 0's first.
  bool take_problem(int k) {
    if (queue_->empty()) return false;
    const int problem = queue_->next.fetch_add(1);
    if (problem >= queue_->problems) return false;
    queue_->locate(problem, arrays(k));
    const int last = std::exchange(has_begun_, true) ? k : kLanes - 1;
    for (int lane = k; lane <= last; ++lane) point_at(lane, arrays(k));
    std::copy_n(arrays(k) + program_.first_result, program_.found_count, lanes_[k].out);
    return true;
  }

  const Lane& lane(int k) const { return lanes_[k]; }
  void stop_storing(int k) { std::fill_n(lanes_[k].out, kMostOutputs, nullptr); }

  // All of the call's arrays, for the problem in this lane.
  double** arrays(int k) const { return arrays_ + k * program_.array_count; }
  double** spare_pointers() const { return spare_; }  // for each lane's arrays of `changes`
  void* slots() const { return functions_.slots; }

 private:
  template <class T>
  T* take(std::ptrdiff_t packs) {
    return reinterpret_cast<T*>(arena_.take(packs * Team::kSpan));
  }

  void point_at(int k, double* const* arrays) {
    for (std::size_t i = 0; i < program_.given.size(); ++i)
      lanes_[k].in[i] = arrays[program_.given[i]];
    const double** inputs = functions_.inputs + k * program_.inputs.size() + kPointInputs;
    for (const int array : program_.further) *inputs++ = arrays[array];
  }

  const SolveProgram& program_;
  SolveQueue* queue_;
  bool has_begun_ = false;
  Lane lanes_[kLanes] = {};
  const Team team_;
  Arena<Team> arena_;
  QpSolver<Team, CachedCholesky> qp_solver_;
  double **arrays_, **spare_;
  StageFunctions functions_;

 public:
  Engine<Team, StageFunctions, CachedCholesky> engine;
};

}  // namespace turbompc::TG_BUILD
