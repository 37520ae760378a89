// What the parts of the emulated GPU offer each other.
#pragma once

#include <cuda_runtime.h>

#include <string>

#include "xla/ffi/api/c_api.h"

namespace emulation {

[[noreturn]] void fail(const std::string& message);

// Runs `thread` as every thread of every block.
void run_grid(const cudaLaunchConfig_t& config, const std::function<void()>& thread);

// Work on a stream waits until the stream is synchronised, so a missing wait gives a stale value.
// False unless this is the stream of the call in progress.
bool enqueue(cudaStream_t stream, std::function<void()> work);

// Whether the bytes lie inside one allocation of cudaMalloc.
bool on_device(const void* memory, std::size_t bytes);

void count(const std::string& name, int change = 1);
// Counts a call of the API, and says whether a test has asked for it to fail.
bool call_fails(const std::string& name);

// Calls a handler as XLA would on a GPU, and then finishes the stream's work.
XLA_FFI_Error* call_handler(XLA_FFI_Handler* handler, const XLA_FFI_CallFrame& frame);

}  // namespace emulation

extern "C" {
XLA_FFI_Handler turbompc_cuda_qp, turbompc_cuda_system, turbompc_cuda_solve;
XLA_FFI_Handler turbompc_cudss_qp, turbompc_cudss_system;
}
