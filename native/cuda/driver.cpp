#include "driver.hpp"

#include <dlfcn.h>

#include <stdexcept>
#include <string>

namespace turbompc::cuda {

void* driver_function(const char* name) {
  static void* const driver = dlopen("libcuda.so.1", RTLD_NOW);
  if (void* function = driver ? dlsym(driver, name) : nullptr) return function;
  throw std::runtime_error(std::string("libcuda.so.1 is missing, or has no ") + name);
}

}  // namespace turbompc::cuda
