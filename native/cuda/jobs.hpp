// What the CUDA back end is asked to do: plain data that a kernel takes by value.
#pragma once

#include <cuda_runtime.h>

#include <functional>
#include <string_view>

#include "whole_job.hpp"

namespace turbompc::cuda {

struct Tuning {
  int threads;       // of a block, in whole warps; zero leaves it to the problem's size
  int shared_bytes;  // the most that a block's workspace may take of shared memory
};

struct QpJob {
  Shape shape;
  Settings settings;
  Linear linear;  // of the fused loop
  const std::int32_t* bounded;
  Batch batch;
  Array in[kInputs], out[kOutputs];
  Tuning tuning;
};

struct SystemJob {
  SystemShape shape;
  Batch batch;
  Array strips, right_side, solution, worked;
  Tuning tuning;

  TG_INLINE System of(int problem) const {
    return {batch.of(strips, problem), batch.of(right_side, problem), batch.of(solution, problem),
            batch.of(worked, problem)};
  }
};

// A problem's own kernel for its whole solves.
struct WholeCode {
  std::int64_t key;
  std::function<std::string_view(int architecture)> image;  // such as 89 for sm_89
  int nodes, variables;
  std::ptrdiff_t sizes[kPieces];
};

struct Device {
  cudaStream_t stream;
  // Memory that stays valid for the work which this call puts on the stream. Null if there is none.
  std::function<void*(std::size_t bytes)> allocate;
};

// These throw std::exception. The first three make one launch, and do not wait for it.
void solve_whole(const Device& device, const WholeCode& code, Tuning tuning, WholeJob job);
void solve_fused(const Device& device, const QpJob& job);
void solve_by_pcg(const Device& device, const SystemJob& job);
void solve_by_cudss(const Device& device, const QpJob& job);
void solve_by_cudss(const Device& device, const SystemJob& job);

}  // namespace turbompc::cuda
