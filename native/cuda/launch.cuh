// Launches the kernels that are compiled into the library.
#pragma once

#include "grid.hpp"
#include "qp_team.cuh"

namespace turbompc::cuda {

template <class... Arguments>
void launch(const Device& device, void (*kernel)(Arguments...), int blocks, int threads,
            std::ptrdiff_t shared_doubles, const Arguments&... arguments) {
  cudaLaunchConfig_t config{};
  config.gridDim = dim3(blocks);
  config.blockDim = dim3(threads);
  config.dynamicSmemBytes = sizeof(double) * shared_doubles;
  config.stream = device.stream;
  check(cudaLaunchKernelEx(&config, kernel, arguments...), "cudaLaunchKernelEx");
}

template <class Job>
void launch_with_workspace(const Device& device, void (*kernel)(Job, Workspace), const Job& job,
                           int threads, std::ptrdiff_t shared,
                           const std::ptrdiff_t (&sizes)[kPieces]) {
  const Grid grid = plan_grid(device, job.tuning, job.batch.problems, shared, sizes);
  check(cudaFuncSetAttribute(kernel, cudaFuncAttributeMaxDynamicSharedMemorySize,
                             grid.most_shared_bytes),
        "cudaFuncSetAttribute");
  launch(device, kernel, grid.blocks, threads, grid.shared_doubles, job, Workspace{grid.placement});
}

}  // namespace turbompc::cuda
