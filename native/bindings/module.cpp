// turbompc_gym._native: the CPU handlers, and the settings that they run with.
#include <pybind11/pybind11.h>
#include <pybind11/stl.h>

#include "../cpu/machine_code.hpp"
#include "../cpu/runtime.hpp"
#include "cpu_handlers.hpp"
#include "printed_sizes.hpp"
#include "qp_call.hpp"
#include "solve_programs.hpp"

namespace py = pybind11;
using namespace turbompc;

namespace {

struct HostArray {
  py::buffer_info buffer;

  int dimension(int axis) const { return static_cast<int>(buffer.shape.at(axis)); }
  double* data() const { return static_cast<double*>(buffer.ptr); }
};

struct HostAttributes {
  py::dict values;

  template <class T>
  std::optional<T> get(const char* name) const {
    return values.contains(name) ? std::optional(values[name].cast<T>()) : std::nullopt;
  }
};

// One QP from contiguous float64 arrays. It checks a GPU even where JAX has no CPU platform.
void solve_qp(const std::vector<std::int32_t>& bounded, const std::vector<py::buffer>& arguments,
              const std::vector<py::buffer>& results, const py::dict& values) {
  std::vector<HostArray> inputs, outputs;
  for (const py::buffer& array : arguments) inputs.push_back({array.request()});
  for (const py::buffer& array : results) outputs.push_back({array.request(true)});
  const HostAttributes attributes{values};
  const Shape shape = read_shape(inputs, outputs, attributes);
  Lane lane{};
  for (int i = 0; i < kInputs; ++i) lane.in[i] = inputs[i].data();
  for (int i = 0; i < kOutputs; ++i) lane.out[i] = outputs[i].data();
  const QpJob job{shape, read_settings(attributes), bounded.data(), Simd::kWithinBlocks};
  solve_batch(Pool{1, {}}, job, {lane});
}

}  // namespace

PYBIND11_MODULE(_native, module) {
  module.def("handlers", [] {
    py::dict handlers;
    handlers["turbompc_solve_qp"] = py::capsule(reinterpret_cast<void*>(TurbompcSolveQp));
    handlers["turbompc_pcg_system"] = py::capsule(reinterpret_cast<void*>(TurbompcPcgSystem));
    handlers["turbompc_run_sums"] = py::capsule(reinterpret_cast<void*>(TurbompcRunSums));
    handlers["turbompc_solve"] = py::capsule(reinterpret_cast<void*>(TurbompcSolve));
    return handlers;
  });
  module.def("solve_qp", solve_qp);
  module.def("operations", [] {
#define TG_NAME(name) #name,
    return std::vector<std::string>{TG_FUNCTIONS(TG_NAME)};
#undef TG_NAME
  });
  module.def("register_code", register_code);
  module.def("register_solve", [](const CodeKey& key, const py::dict& values) {
    register_solve_program(key, read_solve_program(HostAttributes{values}));
  });
  module.def("embedded_sizes", [](const py::dict& values) {
    return embedded_sizes(read_nlp(HostAttributes{values}));
  });
  module.def("block_sizes",
             [](const py::dict& values) { return block_sizes(read_nlp(HostAttributes{values})); });
  module.def("row_span", [](int horizon, int variables, std::size_t batch) {
    return choose_simd(horizon, variables, batch) == Simd::kWithinBlocks ? kernels().width : 1;
  });
  module.def("sparse_columns", [] { return kSparseColumns; });
  module.def("instruction_sets", [] {
    std::vector<std::string> names;
    for (const Kernels* build : supported_kernels()) names.push_back(build->name);
    return names;
  });
  module.def("instruction_set", [] { return kernels().name; });
  module.def("select_instruction_set", select_kernels);
  module.def("vector_width", [] { return kernels().width; });
  module.def("limit_threads", limit_threads);
  module.def("thread_limit", thread_limit);
  module.def("physical_memory", physical_memory);
}
