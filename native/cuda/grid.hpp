// How many threads and blocks a launch gets, and where their workspace lies.
#pragma once

#include <algorithm>

#include "jobs.hpp"
#include "status.hpp"

namespace turbompc::cuda {

// A large batch keeps at least this many blocks on a multiprocessor, to hide each other's latency.
constexpr int kResidentBlocks = 4;
// Beyond this, there are fewer blocks than problems, and a block solves several in turn.
constexpr std::size_t kGlobalWorkspaceBytes = std::size_t{1} << 30;

// The order of a sum depends on the threads, so they depend on the problem's sizes alone, and never
// on the batch or the device.
inline int choose_threads(const Tuning& tuning, int nodes, int n) {
  if (tuning.threads < 0 || tuning.threads > kMostThreads || tuning.threads % kWarp != 0) {
    throw std::invalid_argument("a block's threads must be a multiple of 32, up to 256");
  }
  if (tuning.threads > 0) return tuning.threads;
  const int within_stage = n * n / 8, across_stages = nodes * n / 16;
  int threads = kWarp;
  while (threads < kMostThreads && threads < std::max(within_stage, across_stages)) threads *= 2;
  return threads;
}

inline int device_attribute(cudaDeviceAttr attribute) {
  int value = 0;
  check(cudaDeviceGetAttribute(&value, attribute, current_device()), "cudaDeviceGetAttribute");
  return value;
}

inline double* allocate(const Device& device, std::size_t doubles) {
  void* memory = device.allocate(sizeof(double) * doubles);
  if (memory) return static_cast<double*>(memory);
  throw std::length_error("the batch needs " + std::to_string(sizeof(double) * doubles >> 20) +
                          " MiB of workspace, which does not fit in the GPU's memory");
}

struct Grid {
  int blocks;
  std::ptrdiff_t shared_doubles;
  // The device's limit. Every kernel is allowed it, so that launches from two host threads cannot
  // undo each other's.
  int most_shared_bytes;
  Placement placement;
};

// For blocks that each keep the first `shared` doubles of shared memory for themselves, and need so
// many for the pieces.
inline Grid plan_grid(const Device& device, const Tuning& tuning, int problems,
                      std::ptrdiff_t shared, const std::ptrdiff_t (&sizes)[kPieces]) {
  const int processors = device_attribute(cudaDevAttrMultiProcessorCount);
  const int resident = std::min((problems - 1) / processors + 1, kResidentBlocks);
  const int most = device_attribute(cudaDevAttrMaxSharedMemoryPerBlockOptin);
  const int share = device_attribute(cudaDevAttrMaxSharedMemoryPerMultiprocessor) / resident -
                    device_attribute(cudaDevAttrReservedSharedMemoryPerBlock);
  const std::ptrdiff_t room = std::min({most, share, tuning.shared_bytes}) / sizeof(double);

  Placement placement{};
  for (int piece = 0; piece < kPieces; ++piece) {
    placement.shared[piece] = shared + sizes[piece] <= room;
    std::ptrdiff_t& used = placement.shared[piece] ? shared : placement.stride;
    placement.offset[piece] = used;
    used += sizes[piece];
  }
  int blocks = problems;
  if (placement.stride > 0) {
    const std::size_t fitting = kGlobalWorkspaceBytes / (sizeof(double) * placement.stride);
    const int at_once = processors * device_attribute(cudaDevAttrMaxBlocksPerMultiprocessor);
    blocks = std::min(problems, int(std::clamp<std::size_t>(fitting, processors, at_once)));
    placement.global = allocate(device, blocks * placement.stride);
  }
  return {blocks, shared, most, placement};
}

}  // namespace turbompc::cuda
