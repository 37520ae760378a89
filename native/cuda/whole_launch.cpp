// Loads a problem's machine code when a GPU first needs it, and launches it.
#include <map>
#include <mutex>
#include <utility>

#include "driver.hpp"
#include "grid.hpp"

namespace turbompc::cuda {
namespace {

template <class Function, class... Arguments>
void call(const char* name, Arguments... arguments) {
  const CUresult status = reinterpret_cast<Function>(driver_function(name))(arguments...);
  if (status == CUDA_SUCCESS) return;
  const char* text = "an unknown error";
  reinterpret_cast<decltype(&cuGetErrorName)>(driver_function("cuGetErrorName"))(status, &text);
  throw std::runtime_error(std::string(name) + " failed with " + (text ? text : "no known error"));
}

#define TG_DRIVER(name, ...) call<decltype(&name)>(#name, __VA_ARGS__)

struct Kernel {
  CUfunction function;
  int most_shared_bytes;  // beside any that the linker has given it
};

// A module belongs to the context that XLA has made current, and stays for as long as that does.
Kernel kernel_of(const WholeCode& code) {
  static std::mutex mutex;
  static std::map<std::pair<CUcontext, std::int64_t>, Kernel> loaded;
  CUcontext context = nullptr;
  TG_DRIVER(cuCtxGetCurrent, &context);
  const std::lock_guard lock(mutex);
  if (const auto found = loaded.find({context, code.key}); found != loaded.end()) {
    return found->second;
  }
  const std::string image(code.image(10 * device_attribute(cudaDevAttrComputeCapabilityMajor) +
                                     device_attribute(cudaDevAttrComputeCapabilityMinor)));
  CUmodule module = nullptr;
  CUfunction kernel = nullptr;
  TG_DRIVER(cuModuleLoadData, &module, image.data());
  TG_DRIVER(cuModuleGetFunction, &kernel, module, "whole_solve");
  int taken = 0;
  TG_DRIVER(cuFuncGetAttribute, &taken, CU_FUNC_ATTRIBUTE_SHARED_SIZE_BYTES, kernel);
  const int most = device_attribute(cudaDevAttrMaxSharedMemoryPerBlockOptin) - taken;
  TG_DRIVER(cuFuncSetAttribute, kernel, CU_FUNC_ATTRIBUTE_MAX_DYNAMIC_SHARED_SIZE_BYTES, most);
  return loaded[{context, code.key}] = {kernel, most};
}

}  // namespace

void solve_whole(const Device& device, const WholeCode& code, Tuning tuning, WholeJob job) {
  if (job.batch.problems == 0) return;
  const Kernel kernel = kernel_of(code);
  tuning.shared_bytes = std::min(tuning.shared_bytes, kernel.most_shared_bytes);
  const int threads = choose_threads(tuning, code.nodes, code.variables);
  const Grid grid =
      plan_grid(device, tuning, job.batch.problems, kReductionSlots + kWholeHeaderSize, code.sizes);
  job.placement = grid.placement;
  void* arguments[] = {&job};
  TG_DRIVER(cuLaunchKernel, kernel.function, grid.blocks, 1, 1, threads, 1, 1,
            sizeof(double) * grid.shared_doubles, device.stream, +arguments, nullptr);
}

}  // namespace turbompc::cuda
