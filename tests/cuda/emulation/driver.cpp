// CUDA's driver. A module's image is the path of a shared library that the host's compiler built.
#include "../../../native/cuda/driver.hpp"

#include <dlfcn.h>

#include <map>

#include "../../../native/cuda/whole_job.hpp"
#include "emulation.hpp"

using namespace emulation;
using turbompc::cuda::WholeJob;

namespace {

constexpr int kStaticSharedBytes = 1024;

CUresult result_of(cudaError_t status) {
  if (status == cudaSuccess) return CUDA_SUCCESS;
  return status == cudaErrorUnknown ? CUDA_ERROR_UNKNOWN : CUDA_ERROR_INVALID_VALUE;
}

}  // namespace

// With cuda.h's declarations before them, these must have its types.
extern "C" {

CUresult cuGetErrorName(CUresult status, const char** name) {
  *name = status == CUDA_ERROR_UNKNOWN ? "CUDA_ERROR_UNKNOWN" : "CUDA_ERROR_INVALID_VALUE";
  return CUDA_SUCCESS;
}

CUresult cuCtxGetCurrent(CUcontext* context) {
  *context = nullptr;
  return call_fails(__func__) ? CUDA_ERROR_UNKNOWN : CUDA_SUCCESS;
}

CUresult cuModuleLoadData(CUmodule* module, const void* image) {
  if (call_fails(__func__)) return CUDA_ERROR_UNKNOWN;
  *module = static_cast<CUmodule>(dlopen(static_cast<const char*>(image), RTLD_NOW));
  if (!*module) fail(dlerror());
  return CUDA_SUCCESS;
}

CUresult cuModuleGetFunction(CUfunction* kernel, CUmodule module, const char* name) {
  if (call_fails(__func__)) return CUDA_ERROR_UNKNOWN;
  *kernel = static_cast<CUfunction>(dlsym(module, name));
  return *kernel ? CUDA_SUCCESS : CUDA_ERROR_INVALID_VALUE;
}

CUresult cuFuncGetAttribute(int* value, CUfunction_attribute attribute, CUfunction) {
  *value = kStaticSharedBytes;
  return attribute == CU_FUNC_ATTRIBUTE_SHARED_SIZE_BYTES ? CUDA_SUCCESS : CUDA_ERROR_INVALID_VALUE;
}

CUresult cuFuncSetAttribute(CUfunction kernel, CUfunction_attribute attribute, int value) {
  if (attribute != CU_FUNC_ATTRIBUTE_MAX_DYNAMIC_SHARED_SIZE_BYTES) return CUDA_ERROR_INVALID_VALUE;
  return result_of(allow_shared_memory(kernel, value + kStaticSharedBytes));
}

CUresult cuLaunchKernel(CUfunction kernel, unsigned blocks, unsigned grid_y, unsigned grid_z,
                        unsigned threads, unsigned block_y, unsigned block_z, unsigned shared_bytes,
                        CUstream stream, void** arguments, void** extra) {
  count(__func__);
  if (grid_y * grid_z * block_y * block_z != 1 || extra) return CUDA_ERROR_INVALID_VALUE;
  const auto thread = [kernel, job = *static_cast<WholeJob*>(arguments[0])] {
    reinterpret_cast<void (*)(WholeJob)>(kernel)(job);
  };
  return result_of(launch({blocks, threads, shared_bytes, stream}, kernel, thread));
}
}

void* turbompc::cuda::driver_function(const char* name) {
#define BY_NAME(function)                        \
  {                                              \
    #function, reinterpret_cast<void*>(function) \
  }
  static const std::map<std::string, void*> functions = {
      BY_NAME(cuGetErrorName),      BY_NAME(cuCtxGetCurrent),    BY_NAME(cuModuleLoadData),
      BY_NAME(cuModuleGetFunction), BY_NAME(cuFuncGetAttribute), BY_NAME(cuFuncSetAttribute),
      BY_NAME(cuLaunchKernel)};
  return functions.at(name);
}
