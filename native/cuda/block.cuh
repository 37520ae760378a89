// One thread block as a Team (see core/workspace.hpp).
#pragma once

#include "../core/scalar_team.hpp"
#include "jobs.hpp"

// It starts with a slot for each warp's share of a reduction.
extern __shared__ double block_memory[];

namespace turbompc::cuda {

constexpr int kReductionSlots = kMostThreads / kWarp;
// Blocks of kMostThreads that must fit on a multiprocessor: it caps a thread at 128 registers.
constexpr int kLeastBlocks = 2;

struct ThreadBlock {
  static constexpr bool kAlone = false;
  const QpJob* job;
  int problem;

  __device__ static int rank() { return threadIdx.x; }
  __device__ static int size() { return blockDim.x; }
  __device__ static void barrier() { __syncthreads(); }

  __device__ static double sum(double v) {
    return reduce(v, [](double a, double b) { return a + b; });
  }
  __device__ static double max(double v) {
    return reduce(v, [](double a, double b) { return fmax(a, b); });
  }

  __device__ const double* source(Input input) const {
    return job->batch.of(job->in[input], problem);
  }
  __device__ double* target(Output output) const {
    return job->batch.of(job->out[output], problem);
  }

  // Threads branch on the result, so all must get the same: `join` has to commute, NaN included.
  template <class Join>
  __device__ static double reduce(double v, Join join) {
    TG_UNROLL for (int distance = kWarp / 2; distance > 0; distance /= 2) {
      v = join(v, __shfl_xor_sync(0xFFFFFFFFu, v, distance));
    }
    if (size() == kWarp) return v;
    if (rank() % kWarp == 0) block_memory[rank() / kWarp] = v;
    __syncthreads();  // every warp's share is written
    v = block_memory[0];
    TG_KEEP_LOOP for (int warp = 1; warp < size() / kWarp; ++warp) v = join(v, block_memory[warp]);
    __syncthreads();  // and read, before the next reduction overwrites it
    return v;
  }
};

using Team = ScalarTeam<ThreadBlock>;

// Doubles that hold a T.
template <class T>
constexpr std::ptrdiff_t kDoublesOf = (sizeof(T) + sizeof(double) - 1) / sizeof(double);

// Zeroes the outputs of a problem that is not wanted.
__device__ inline bool skip_unwanted(const Team& team) {
  if (team.request(kWanted) != 0.0) return false;
  TG_KEEP_LOOP for (int output = 0; output < kOutputs; ++output) {
    double* target = team.target(Output(output));
    team.for_each(int(team.job->out[output].elements), [&](int i) { target[i] = 0.0; });
  }
  return true;
}

}  // namespace turbompc::cuda
