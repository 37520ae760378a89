#include "cpu_handlers.hpp"

#include <algorithm>

#include "../cpu/machine_code.hpp"
#include "../cpu/pcg.hpp"
#include "../cpu/runtime.hpp"
#include "qp_call.hpp"
#include "solve_programs.hpp"

namespace turbompc {
namespace {

// Eight problems fill whole vectors of points. A task takes fewer if their outputs, which several
// terms add to, would not stay in cache.
constexpr std::int64_t kMostProblemsPerSumTask = 8;
constexpr std::int64_t kSumTaskEntries = 1 << 15;

Pool pool_of(ffi::ThreadPool& threads) {
  return {static_cast<int>(threads.num_threads()),
          [&threads](std::function<void()> task) { threads.Schedule(std::move(task)); }};
}

void clear(const std::vector<BatchedArray>& outputs, std::int64_t problem) {
  for (const BatchedArray& output : outputs) {
    std::fill_n(output.of(problem, output), output.elements(), 0.0);
  }
}

ffi::Error solve_qp(ffi::ThreadPool threads, ffi::Buffer<ffi::S32> bounded,
                    ffi::RemainingArgs arguments, ffi::RemainingRets results,
                    ffi::Dictionary attributes) {
  return guarded([&] {
    const int rank = integer(attributes, "rank");
    const auto inputs = batched(arguments, rank), outputs = batched(results, rank);
    const Shape shape = read_shape(inputs, outputs, attributes);
    const BatchedArray& whole = outputs[kInfo];
    std::vector<Lane> lanes;
    lanes.reserve(whole.problems());
    for (std::int64_t problem = 0; problem < whole.problems(); ++problem) {
      if (inputs[kRequest].of(problem, whole)[kWanted] == 0.0) {
        clear(outputs, problem);
        continue;
      }
      Lane& lane = lanes.emplace_back();
      for (int i = 0; i < kInputs; ++i) lane.in[i] = inputs[i].of(problem, whole);
      for (int i = 0; i < kOutputs; ++i) lane.out[i] = outputs[i].of(problem, whole);
    }
    const QpJob job{shape, read_settings(attributes), bounded.typed_data(),
                    choose_simd(shape.horizon, shape.variables, whole.problems())};
    if (static_cast<Linear>(integer(attributes, "linear")) == Linear::kCholesky) {
      return solve_batch(pool_of(threads), job, lanes);
    }
    parallel_for(pool_of(threads), int(lanes.size()), pcg::workspace_bytes(shape, job.settings),
                 [&](int task, void* workspace) {
                   pcg::solve_qp(shape, job.settings, job.bounded, lanes[task], workspace);
                 });
  });
}

ffi::Error solve_system(ffi::ThreadPool threads, ffi::RemainingArgs arguments,
                        ffi::RemainingRets results, ffi::Dictionary attributes) {
  return guarded([&] {
    const int rank = integer(attributes, "rank");
    const auto inputs = batched(arguments, rank), outputs = batched(results, rank);
    const SystemShape shape = read_system_shape(inputs, outputs, attributes);
    const BatchedArray& whole = outputs[0];
    parallel_for(pool_of(threads), int(whole.problems()), pcg::workspace_bytes(shape),
                 [&](int task, void* workspace) {
                   const System system{inputs[0].of(task, whole), inputs[1].of(task, whole),
                                       outputs[0].of(task, whole), outputs[1].of(task, whole)};
                   pcg::solve_system(shape, system, workspace);
                 });
  });
}

std::vector<StagedArray> staged_arrays(const std::vector<BatchedArray>& arrays) {
  std::vector<StagedArray> shapes;
  for (const BatchedArray& array : arrays) {
    shapes.push_back({array.dimension(0), static_cast<int>(array.elements(1))});
  }
  return shapes;
}

// The outputs of a problem that is not wanted are left unwritten: the caller selects them away.
ffi::Error run_sums(ffi::ThreadPool threads, ffi::Buffer<ffi::S32> program,
                    ffi::Buffer<ffi::F64> constants, ffi::AnyBuffer wanted,
                    ffi::RemainingArgs arguments, ffi::RemainingRets results,
                    ffi::Dictionary attributes) {
  return guarded([&] {
    const int rank = integer(attributes, "rank");
    const auto inputs = batched(arguments, rank), outputs = batched(results, rank);
    const BatchedArray flags(wanted, rank);
    const auto input_shapes = staged_arrays(inputs), output_shapes = staged_arrays(outputs);
    const SumProgram read = read_sum_program(program.typed_data());
    const Sums sums{read.cleared,        read.terms.data(),    constants.typed_data(),
                    input_shapes.data(), output_shapes.data(), int(read.terms.size()),
                    int(inputs.size()),  int(outputs.size()),  integer(attributes, "slots")};
    const BatchedArray& whole = outputs.at(0);
    std::vector<const double*> sources;
    std::vector<double*> targets;
    for (std::int64_t problem = 0; problem < whole.problems(); ++problem) {
      if (!*static_cast<const bool*>(flags.untyped(problem, whole))) continue;
      for (const BatchedArray& input : inputs) sources.push_back(input.of(problem, whole));
      for (const BatchedArray& output : outputs) targets.push_back(output.of(problem, whole));
    }
    const int count = static_cast<int>(targets.size() / outputs.size());
    const Kernels& core = *read.kernels;
    const std::size_t bytes =
        core.width * (sizeof(double) * sums.slots + sizeof(void*) * read.most_tables);
    std::int64_t entries = 1;
    for (const BatchedArray& output : outputs) entries += output.elements();
    const int share =
        std::clamp<std::int64_t>(kSumTaskEntries / entries, 1, kMostProblemsPerSumTask);
    parallel_for(pool_of(threads), (count + share - 1) / share, bytes,
                 [&](int task, void* workspace) {
                   const int first = task * share;
                   const SumProblems problems{sources.data() + first * inputs.size(),
                                              targets.data() + first * outputs.size(),
                                              std::min(share, count - first)};
                   core.run_sums(sums, problems, workspace);
                 });
  });
}

// Whole solves, or their derivatives.
ffi::Error solve_whole(ffi::ThreadPool threads, ffi::Buffer<ffi::S32> key,
                       ffi::Buffer<ffi::F64> constants, ffi::RemainingArgs arguments,
                       ffi::RemainingRets results, std::int64_t rank) {
  return guarded([&] {
    const SolveProgram& program = find_solve_program(key.typed_data());
    const auto inputs = batched(arguments, int(rank)), outputs = batched(results, int(rank));
    const BatchedArray& whole = outputs.at(0);
    if (whole.problems() == 0) return;
    for (const BatchedArray& input : inputs) input.of(0, whole);  // no thread may throw
    if (int(inputs.size()) != program.first_result ||
        int(inputs.size() + outputs.size()) != program.array_count) {
      throw std::invalid_argument("the solve has the wrong number of arrays");
    }
    const auto locate = [&](int problem, double** arrays) {
      for (const BatchedArray& input : inputs) *arrays++ = input.of(problem, whole);
      for (const BatchedArray& output : outputs) *arrays++ = output.of(problem, whole);
    };
    SolveQueue queue{constants.typed_data(), int(whole.problems()), std::ref(locate)};
    solve_batch(pool_of(threads), program, queue);
  });
}

}  // namespace
}  // namespace turbompc

namespace ffi = xla::ffi;

XLA_FFI_DEFINE_HANDLER_SYMBOL(TurbompcSolveQp, turbompc::solve_qp,
                              ffi::Ffi::Bind()
                                  .Ctx<ffi::ThreadPool>()
                                  .Arg<ffi::Buffer<ffi::S32>>()
                                  .RemainingArgs()
                                  .RemainingRets()
                                  .Attrs());

XLA_FFI_DEFINE_HANDLER_SYMBOL(
    TurbompcPcgSystem, turbompc::solve_system,
    ffi::Ffi::Bind().Ctx<ffi::ThreadPool>().RemainingArgs().RemainingRets().Attrs());

XLA_FFI_DEFINE_HANDLER_SYMBOL(TurbompcRunSums, turbompc::run_sums,
                              ffi::Ffi::Bind()
                                  .Ctx<ffi::ThreadPool>()
                                  .Arg<ffi::Buffer<ffi::S32>>()
                                  .Arg<ffi::Buffer<ffi::F64>>()
                                  .Arg<ffi::AnyBuffer>()
                                  .RemainingArgs()
                                  .RemainingRets()
                                  .Attrs());

XLA_FFI_DEFINE_HANDLER_SYMBOL(TurbompcSolve, turbompc::solve_whole,
                              ffi::Ffi::Bind()
                                  .Ctx<ffi::ThreadPool>()
                                  .Arg<ffi::Buffer<ffi::S32>>()
                                  .Arg<ffi::Buffer<ffi::F64>>()
                                  .RemainingArgs()
                                  .RemainingRets()
                                  .Attr<std::int64_t>("rank"));
