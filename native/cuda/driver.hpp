// The functions of CUDA's driver that load and launch a kernel which was compiled at run time.
#pragma once

#include <cuda.h>

namespace turbompc::cuda {

// Throws std::runtime_error. They are looked up, so that the library loads without a driver.
void* driver_function(const char* name);

}  // namespace turbompc::cuda
