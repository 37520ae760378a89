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

// A module belongs to the context that XLA has made current, and stays for as long as that does.
CUfunction kernel_of(const WholeCode& code, int most_shared_bytes) {
  static std::mutex mutex;
  static std::map<std::pair<CUcontext, std::int64_t>, CUfunction> loaded;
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
  TG_DRIVER(cuFuncSetAttribute, kernel, CU_FUNC_ATTRIBUTE_MAX_DYNAMIC_SHARED_SIZE_BYTES,
            most_shared_bytes);
  return loaded[{context, code.key}] = kernel;
}

}  // namespace

void solve_whole(const Device& device, const WholeCode& code, const Tuning& tuning, WholeJob job) {
  if (job.batch.problems == 0) return;
  const int threads = choose_threads(tuning, code.nodes, code.variables);
  const Grid grid =
      plan_grid(device, tuning, job.batch.problems, kReductionSlots + kWholeHeaderSize, code.sizes);
  job.placement = grid.placement;
  void* arguments[] = {&job};
  TG_DRIVER(cuLaunchKernel, kernel_of(code, grid.most_shared_bytes), grid.blocks, 1, 1, threads, 1,
            1, sizeof(double) * grid.shared_doubles, device.stream, +arguments, nullptr);
}

}  // namespace turbompc::cuda
