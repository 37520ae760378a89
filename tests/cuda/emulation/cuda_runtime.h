// Stands in for CUDA's header, so that a host compiler builds native/cuda unchanged.
#pragma once

#include <cstddef>
#include <functional>

struct dim3 {
  unsigned x;
  dim3(unsigned size = 1) : x(size) {}
};

// The device's side: threads.cpp.

#define __global__
#define __device__
#define __shared__
#define __grid_constant__
#define __launch_bounds__(...)
// This also turns the array's `extern` declaration into one of the function.
#define block_memory (*emulated_shared_memory())

// A module that is loaded at run time uses these too.
#pragma GCC visibility push(default)
double (*emulated_shared_memory())[];
extern dim3 threadIdx, blockIdx, blockDim, gridDim;
void __syncthreads();
double __shfl_xor_sync(unsigned members, double value, int distance);
#pragma GCC visibility pop
inline int atomicOr(int* at, int bits) { return __atomic_fetch_or(at, bits, __ATOMIC_RELAXED); }

// The host's side: runtime.cpp.

enum cudaError_t { cudaSuccess, cudaErrorInvalidValue, cudaErrorUnknown };
enum cudaMemcpyKind { cudaMemcpyHostToDevice, cudaMemcpyDeviceToHost };
enum cudaFuncAttribute { cudaFuncAttributeMaxDynamicSharedMemorySize };
enum cudaDeviceAttr {
  cudaDevAttrMultiProcessorCount,
  cudaDevAttrMaxBlocksPerMultiprocessor,
  cudaDevAttrMaxSharedMemoryPerBlockOptin,
  cudaDevAttrMaxSharedMemoryPerMultiprocessor,
  cudaDevAttrReservedSharedMemoryPerBlock,
  cudaDevAttrComputeCapabilityMajor,
  cudaDevAttrComputeCapabilityMinor
};
using cudaStream_t = struct CUstream_st*;

struct cudaLaunchConfig_t {
  dim3 gridDim, blockDim;
  std::size_t dynamicSmemBytes;
  cudaStream_t stream;
};

const char* cudaGetErrorName(cudaError_t status);
const char* cudaGetErrorString(cudaError_t status);
cudaError_t cudaGetDevice(int* device);
cudaError_t cudaDeviceGetAttribute(int* value, cudaDeviceAttr attribute, int device);
cudaError_t cudaMalloc(void** memory, std::size_t bytes);
cudaError_t cudaFree(void* memory);
cudaError_t cudaMemsetAsync(void* target, int value, std::size_t bytes, cudaStream_t stream);
cudaError_t cudaMemcpyAsync(void* target, const void* source, std::size_t bytes,
                            cudaMemcpyKind kind, cudaStream_t stream);
cudaError_t cudaStreamSynchronize(cudaStream_t stream);

namespace emulation {
cudaError_t allow_shared_memory(void* kernel, int bytes);
cudaError_t launch(const cudaLaunchConfig_t& config, void* kernel, std::function<void()> thread);
}  // namespace emulation

template <class Kernel>
cudaError_t cudaFuncSetAttribute(Kernel* kernel, cudaFuncAttribute, int value) {
  return emulation::allow_shared_memory(reinterpret_cast<void*>(kernel), value);
}

template <class... Parameters, class... Arguments>
cudaError_t cudaLaunchKernelEx(const cudaLaunchConfig_t* config, void (*kernel)(Parameters...),
                               const Arguments&... arguments) {
  static_assert((sizeof(Parameters) + ...) <= 4096, "a kernel's parameters are limited to 4 KiB");
  return emulation::launch(*config, reinterpret_cast<void*>(kernel), [=] { kernel(arguments...); });
}
