// Turns an XLA call on a GPU into a job of the CUDA back end.
#pragma once

#include "../cuda/jobs.hpp"
#include "qp_call.hpp"

namespace turbompc::cuda {

inline Batch read_batch(const BatchedArray& whole, int rank) {
  if (rank > kMostBatchAxes) throw std::length_error("a batch may have at most 16 dimensions");
  Batch batch{int(whole.problems()), rank, {}};
  for (int axis = 0; axis < rank; ++axis) batch.sizes[axis] = int(whole.batch_size(axis));
  return batch;
}

inline Array read_array(const BatchedArray& array, int rank) {
  std::uint32_t axes = 0;
  for (int axis = 0; axis < rank; ++axis) axes |= std::uint32_t{array.batch_size(axis) > 1} << axis;
  return {array.data(), array.elements(), axes};
}

inline Tuning read_tuning(const ffi::Dictionary& attributes) {
  return {integer(attributes, "threads"), integer(attributes, "shared_bytes")};
}

inline Device device_of(cudaStream_t stream, ffi::ScratchAllocator& scratch) {
  return {stream, [&scratch](std::size_t bytes) {
            return scratch.Allocate(bytes, alignof(double)).value_or(nullptr);
          }};
}

template <void (*solve)(const Device&, const QpJob&)>
ffi::Error handle_qp(cudaStream_t stream, ffi::ScratchAllocator scratch,
                     ffi::Buffer<ffi::S32> bounded, ffi::RemainingArgs arguments,
                     ffi::RemainingRets results, ffi::Dictionary attributes) {
  return guarded([&] {
    const int rank = integer(attributes, "rank");
    const auto inputs = batched(arguments, rank), outputs = batched(results, rank);
    QpJob job{};
    job.shape = read_shape(inputs, outputs, attributes);
    job.settings = read_settings(attributes);
    job.linear = static_cast<Linear>(integer(attributes, "linear"));
    job.bounded = bounded.typed_data();
    job.batch = read_batch(outputs[kInfo], rank);
    for (int i = 0; i < kInputs; ++i) job.in[i] = read_array(inputs[i], rank);
    for (int i = 0; i < kOutputs; ++i) job.out[i] = read_array(outputs[i], rank);
    job.tuning = read_tuning(attributes);
    solve(device_of(stream, scratch), job);
  });
}

template <void (*solve)(const Device&, const SystemJob&)>
ffi::Error handle_system(cudaStream_t stream, ffi::ScratchAllocator scratch,
                         ffi::RemainingArgs arguments, ffi::RemainingRets results,
                         ffi::Dictionary attributes) {
  return guarded([&] {
    const int rank = integer(attributes, "rank");
    const auto inputs = batched(arguments, rank), outputs = batched(results, rank);
    const SystemJob job{read_system_shape(inputs, outputs, attributes),
                        read_batch(outputs[0], rank),
                        read_array(inputs[0], rank),
                        read_array(inputs[1], rank),
                        read_array(outputs[0], rank),
                        read_array(outputs[1], rank),
                        read_tuning(attributes)};
    solve(device_of(stream, scratch), job);
  });
}

// The operands are sqp::Given, and then what the problem's functions read.
inline ffi::Error handle_whole(cudaStream_t stream, ffi::ScratchAllocator scratch,
                               ffi::RemainingArgs arguments, ffi::RemainingRets results,
                               ffi::Dictionary attributes) {
  return guarded([&] {
    const int rank = integer(attributes, "rank");
    const auto inputs = batched(arguments, rank), outputs = batched(results, rank);
    const int further = int(inputs.size()) - sqp::kGivenCount, found = int(outputs.size());
    if (further < 0 || further > kMostFurther || found < sqp::kTrace || found > sqp::kFoundCount) {
      throw std::invalid_argument("the solve has the wrong number of arrays");
    }
    WholeJob job{};
    job.batch = read_batch(outputs[0], rank);
    job.further_count = further;
    for (int i = 0; i < sqp::kGivenCount; ++i) job.given[i] = read_array(inputs[i], rank);
    for (int i = 0; i < further; ++i)
      job.further[i] = read_array(inputs[sqp::kGivenCount + i], rank);
    for (int i = 0; i < found; ++i) job.found[i] = read_array(outputs[i], rank);
    const auto image = [&](int architecture) {
      return attribute<std::string_view>(attributes,
                                         ("sm_" + std::to_string(architecture)).c_str());
    };
    const auto number = [&](const char* name) { return attribute<std::int64_t>(attributes, name); };
    const WholeCode code{number("key"),
                         image,
                         outputs[sqp::kPlan].dimension(0),
                         outputs[sqp::kPlan].dimension(1),
                         {number("linear_size"), number("qp_size"), number("sqp_size")}};
    solve_whole(device_of(stream, scratch), code, read_tuning(attributes), job);
  });
}

inline auto bind_device() {
  return ffi::Ffi::Bind().Ctx<ffi::PlatformStream<cudaStream_t>>().Ctx<ffi::ScratchAllocator>();
}

inline auto bind_qp() {
  return bind_device().Arg<ffi::Buffer<ffi::S32>>().RemainingArgs().RemainingRets().Attrs();
}

inline auto bind_arrays() { return bind_device().RemainingArgs().RemainingRets().Attrs(); }

}  // namespace turbompc::cuda

// A handler that Python finds by ctypes, under its target's name.
#define TG_EXPORT_HANDLER(name, handler, binding)                                            \
  extern "C" __attribute__((visibility("default"))) XLA_FFI_Error* name(XLA_FFI_CallFrame*); \
  XLA_FFI_DEFINE_HANDLER_SYMBOL(name, handler, binding)
