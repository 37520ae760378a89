// The CPU core, compiled once for each instruction set and chosen at run time.
#pragma once

#include "solve_program.hpp"

namespace turbompc {

struct QpJob {
  Shape shape;
  Settings settings;
  const std::int32_t* bounded;
  Simd simd;
};

struct Kernels {
  const char* name;
  int width;
  std::size_t (*workspace_bytes)(const QpJob&);
  // Solves up to `width` problems. The workspace is aligned to kWorkspaceAlignment, and that many
  // bytes at its start are zero unless it was last used for a job of the same layout.
  void (*solve)(const QpJob&, const Lane* lanes, int count, void* workspace);
  void (*run_sums)(const Sums&, const SumProblems&, void* workspace);
  std::size_t (*solve_bytes)(const SolveProgram&);
  // Solves problems from the queue until it is empty. The workspace is as for `solve`.
  void (*solve_whole)(const SolveProgram&, SolveQueue&, void* workspace);
};

constexpr std::size_t kWorkspaceAlignment = 64;

namespace baseline {
extern const Kernels kKernels;
}
namespace avx2 {
extern const Kernels kKernels;
}
namespace avx512 {
extern const Kernels kKernels;
}

}  // namespace turbompc
