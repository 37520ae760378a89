// One thread block: its threads as the members of a Team (see core/workspace.hpp), and its memory.
#pragma once

#include "../core/scalar_team.hpp"
#include "batch.hpp"

// It starts with a slot for each warp's share of a reduction.
extern __shared__ double block_memory[];

namespace turbompc::cuda {

// Blocks of kMostThreads that must fit on a multiprocessor: it caps a thread at 128 registers.
constexpr int kLeastBlocks = 2;

struct Threads {
  static constexpr bool kAlone = false;

  __device__ static int rank() { return threadIdx.x; }
  __device__ static int size() { return blockDim.x; }
  __device__ static void barrier() { __syncthreads(); }

  __device__ static double sum(double v) {
    return reduce(v, [](double a, double b) { return a + b; });
  }
  __device__ static double max(double v) {
    return reduce(v, [](double a, double b) { return fmax(a, b); });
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

// Doubles that hold a T.
template <class T>
constexpr std::ptrdiff_t kDoublesOf = (sizeof(T) + sizeof(double) - 1) / sizeof(double);

struct Workspace : Placement {
  __device__ double* of(Piece piece) const {
    return (shared[piece] ? block_memory : global + blockIdx.x * stride) + offset[piece];
  }
};

}  // namespace turbompc::cuda
