// The fused solver, with its launch written down instead of made. It needs no GPU and no driver.
#include <cuda_runtime.h>

#include <cstring>

struct Launch {
  int threads, shared_bytes;
  int sizes[2];
  char arguments[2][4096];
};

static Launch* recorded;

template <class Kernel, class Job, class Workspace>
cudaError_t record(const cudaLaunchConfig_t* config, Kernel, const Job& job,
                   const Workspace& workspace) {
  *recorded = {
      int(config->blockDim.x), int(config->dynamicSmemBytes), {sizeof job, sizeof workspace}};
  std::memcpy(recorded->arguments[0], &job, sizeof job);
  std::memcpy(recorded->arguments[1], &workspace, sizeof workspace);
  return cudaSuccess;
}

// Those of an RTX 4090.
static int attribute_of_device(cudaDeviceAttr attribute) {
  switch (attribute) {
    case cudaDevAttrMultiProcessorCount:
      return 128;
    case cudaDevAttrMaxBlocksPerMultiprocessor:
      return 24;
    case cudaDevAttrMaxSharedMemoryPerBlockOptin:
      return 99 << 10;
    case cudaDevAttrMaxSharedMemoryPerMultiprocessor:
      return 100 << 10;
    case cudaDevAttrReservedSharedMemoryPerBlock:
      return 1 << 10;
    default:
      return 0;
  }
}

#define cudaLaunchKernelEx record
#define cudaGetDevice(device) (*(device) = 0, cudaSuccess)
#define cudaDeviceGetAttribute(value, which, device) \
  (*(value) = attribute_of_device(which), cudaSuccess)
#define cudaFuncSetAttribute(...) cudaSuccess
#include "cuda/fused.cu"

extern "C" void record_launch(const turbompc::cuda::QpJob* job, void* (*allocate)(std::size_t),
                              Launch* launch) {
  recorded = launch;
  turbompc::cuda::solve_fused({nullptr, allocate}, *job);
}
