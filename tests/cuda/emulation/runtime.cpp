// CUDA's runtime and XLA's GPU services, for one small device.
#include <cstdio>
#include <cstdlib>
#include <cstring>
#include <map>
#include <mutex>
#include <utility>
#include <vector>

#include "emulation.hpp"

struct CUstream_st {
  std::vector<std::function<void()>> waiting;
};

namespace emulation {
namespace {

constexpr int kDefaultSharedBytes = 48 << 10, kMostSharedBytes = 99 << 10;

// Calls take turns on two streams, as XLA need not use the same one twice.
CUstream_st streams[2], *current = streams;
std::map<const char*, std::size_t> allocations;
std::map<void*, int> allowed_shared_bytes;
std::map<std::string, int> counts;
int calls_until_failure = 0;
std::string failed_call;
bool has_global_workspace = false;

void finish_stream() {
  for (const auto& work : std::exchange(current->waiting, {})) work();
}

void* allocate_garbage(std::size_t bytes) { return std::memset(std::malloc(bytes), 0xFF, bytes); }

cudaError_t status(bool valid) { return valid ? cudaSuccess : cudaErrorInvalidValue; }

void count_placement(std::size_t shared_bytes, bool global) {
  constexpr std::size_t kHeaderBytes = 3200;  // the most that a kernel takes beside its workspace
  if (shared_bytes > kDefaultSharedBytes && shared_bytes <= 64 << 10) count("48 to 64 KiB shared");
  if (shared_bytes > kHeaderBytes && global) count("mixed placement");
}

}  // namespace

void fail(const std::string& message) {
  std::fprintf(stderr, "emulated GPU: %s\n", message.c_str());
  std::abort();
}

bool enqueue(cudaStream_t stream, std::function<void()> work) {
  if (stream == current) stream->waiting.push_back(std::move(work));
  return stream == current;
}

bool on_device(const void* memory, std::size_t bytes) {
  const char* first = static_cast<const char*>(memory);
  auto after = allocations.upper_bound(first);
  return after-- != allocations.begin() && first + bytes <= after->first + after->second;
}

void count(const std::string& name, int change) { counts[name] += change; }

bool call_fails(const std::string& name) {
  count(name);
  if (calls_until_failure == 0 || --calls_until_failure > 0) return false;
  failed_call = name;
  return true;
}

cudaError_t allow_shared_memory(void* kernel, int bytes) {
  if (call_fails("cudaFuncSetAttribute")) return cudaErrorUnknown;
  allowed_shared_bytes[kernel] = bytes;
  return status(bytes <= kMostSharedBytes);
}

cudaError_t launch(const cudaLaunchConfig_t& config, void* kernel, std::function<void()> thread) {
  if (call_fails("cudaLaunchKernelEx")) return cudaErrorUnknown;
  const int allowed = allowed_shared_bytes.emplace(kernel, kDefaultSharedBytes).first->second;
  counts["last shared bytes"] = int(config.dynamicSmemBytes);
  count_placement(config.dynamicSmemBytes, std::exchange(has_global_workspace, false));
  return status(config.gridDim.x > 0 && config.blockDim.x > 0 && config.blockDim.x <= 1024 &&
                config.dynamicSmemBytes <= std::size_t(allowed) &&
                enqueue(config.stream, [=] { run_grid(config, thread); }));
}

XLA_FFI_Error* call_handler(XLA_FFI_Handler* handler, const XLA_FFI_CallFrame& frame) {
  static std::mutex one_at_a_time;
  const std::lock_guard lock(one_at_a_time);
  static const XLA_FFI_Api* xla;
  XLA_FFI_Api api = *(xla = frame.api);
  api.XLA_FFI_Stream_Get = [](XLA_FFI_Stream_Get_Args* call) -> XLA_FFI_Error* {
    call->stream = current;
    return nullptr;
  };
  api.XLA_FFI_DeviceMemory_Allocate = [](XLA_FFI_DeviceMemory_Allocate_Args* call) {
    XLA_FFI_Error_Create_Args error{XLA_FFI_Error_Create_Args_STRUCT_SIZE, nullptr, "no memory",
                                    XLA_FFI_Error_Code_RESOURCE_EXHAUSTED};
    if (call_fails("workspace")) return xla->XLA_FFI_Error_Create(&error);
    call->data = allocate_garbage(call->size);
    has_global_workspace = true;
    return static_cast<XLA_FFI_Error*>(nullptr);
  };
  api.XLA_FFI_DeviceMemory_Free = [](XLA_FFI_DeviceMemory_Free_Args* call) -> XLA_FFI_Error* {
    enqueue(current, [memory = call->data] { std::free(memory); });
    return nullptr;
  };
  XLA_FFI_CallFrame on_gpu = frame;
  on_gpu.api = &api;
  XLA_FFI_Error* error = handler(&on_gpu);
  finish_stream();
  current = current == streams ? streams + 1 : streams;
  return error;
}

}  // namespace emulation

using namespace emulation;

const char* cudaGetErrorName(cudaError_t status) {
  return status == cudaErrorInvalidValue ? "cudaErrorInvalidValue" : "cudaErrorUnknown";
}

const char* cudaGetErrorString(cudaError_t) { return "an emulated error"; }

cudaError_t cudaGetDevice(int* device) {
  *device = 0;
  return call_fails(__func__) ? cudaErrorUnknown : cudaSuccess;
}

cudaError_t cudaDeviceGetAttribute(int* value, cudaDeviceAttr attribute, int device) {
  if (call_fails(__func__)) return cudaErrorUnknown;
  const int values[] = {2, 4, kMostSharedBytes, kMostSharedBytes + 1024, 1024, 8, 9};
  *value = values[attribute];
  return status(device == 0);
}

cudaError_t cudaMalloc(void** memory, std::size_t bytes) {
  if (call_fails(__func__)) return cudaErrorUnknown;
  *memory = allocate_garbage(bytes);
  allocations[static_cast<char*>(*memory)] = bytes;
  count("live objects");
  return cudaSuccess;
}

cudaError_t cudaFree(void* memory) {
  finish_stream();
  if (allocations.erase(static_cast<char*>(memory)) == 0) return cudaErrorInvalidValue;
  std::free(memory);
  count("live objects", -1);
  return call_fails(__func__) ? cudaErrorUnknown : cudaSuccess;
}

cudaError_t cudaMemsetAsync(void* target, int value, std::size_t bytes, cudaStream_t stream) {
  if (call_fails(__func__)) return cudaErrorUnknown;
  return status(on_device(target, bytes) &&
                enqueue(stream, [=] { std::memset(target, value, bytes); }));
}

cudaError_t cudaMemcpyAsync(void* target, const void* source, std::size_t bytes,
                            cudaMemcpyKind kind, cudaStream_t stream) {
  if (call_fails(__func__)) return cudaErrorUnknown;
  const bool upload = kind == cudaMemcpyHostToDevice;
  const std::string staged(static_cast<const char*>(source), upload ? bytes : 0);
  const auto copy = [=] { std::memcpy(target, upload ? staged.data() : source, bytes); };
  return status(on_device(target, bytes) == upload && on_device(source, bytes) != upload &&
                enqueue(stream, copy));
}

cudaError_t cudaStreamSynchronize(cudaStream_t stream) {
  if (stream == current) finish_stream();
  return call_fails(__func__) ? cudaErrorUnknown : status(stream == current);
}

// For the tests, by ctypes.
#pragma GCC visibility push(default)
extern "C" {

int emulated_count(const char* name) { return counts[name]; }

// Makes that call of the API fail, counting from one. Returns the name of the last that did.
const char* emulated_failure(int call) {
  static std::string last;
  calls_until_failure = call;
  return (last = std::exchange(failed_call, "")).c_str();
}

#define ON_THE_CPU(name) \
  XLA_FFI_Error* emulated_##name(XLA_FFI_CallFrame* frame) { return call_handler(name, *frame); }
ON_THE_CPU(turbompc_cuda_qp)
ON_THE_CPU(turbompc_cuda_system)
ON_THE_CPU(turbompc_cuda_solve)
ON_THE_CPU(turbompc_cudss_qp)
ON_THE_CPU(turbompc_cudss_system)
}
#pragma GCC visibility pop
