// Reads the operands and attributes of the QP call and the linear solve, as Python passes them.
#pragma once

#include <algorithm>
#include <string>

#include "../core/interface.hpp"
#include "batch.hpp"

namespace turbompc {

template <class T, class Attributes>
T attribute(const Attributes& attributes, const char* name) {
  const auto value = attributes.template get<T>(name);
  if (!value.has_value()) throw std::invalid_argument(std::string("missing attribute ") + name);
  return *value;
}

template <class Attributes>
int integer(const Attributes& attributes, const char* name) {
  return static_cast<int>(attribute<std::int64_t>(attributes, name));
}

template <class Attributes>
Settings read_settings(const Attributes& attributes) {
  Settings settings{};
  settings.method = static_cast<Method>(integer(attributes, "method"));
  settings.purpose = static_cast<Purpose>(integer(attributes, "purpose"));
  settings.active_set_first = integer(attributes, "active_set_first") != 0;
  settings.max_iterations = integer(attributes, "max_iterations");
  settings.dual_tolerance = attribute<double>(attributes, "dual_tolerance");
  settings.primal_tolerance = attribute<double>(attributes, "primal_tolerance");
  settings.acceptable_violation = attribute<double>(attributes, "acceptable_violation");
  settings.admm_sigma = attribute<double>(attributes, "admm_sigma");
  settings.admm_rho = attribute<double>(attributes, "admm_rho");
  settings.admm_relaxation = attribute<double>(attributes, "admm_relaxation");
  settings.admm_rho_interval = integer(attributes, "admm_rho_interval");
  settings.admm_rho_ratio = attribute<double>(attributes, "admm_rho_ratio");
  return settings;
}

// The core indexes within one problem by int.
inline void check_indexable(double entries) {
  if (entries > std::numeric_limits<int>::max()) {
    throw std::length_error("one problem's matrices may have at most 2^31 entries");
  }
}

inline void check_indexable(const Shape& shape) {
  check_indexable((shape.horizon + 1.0) * shape.variables *
                  std::max(2 * shape.variables, shape.general + shape.bounds));
}

template <class Array, class Attributes>
Shape read_shape(const std::vector<Array>& inputs, const std::vector<Array>& outputs,
                 const Attributes& attributes) {
  if (inputs.size() != kInputs || outputs.size() != kOutputs) {
    throw std::invalid_argument("the QP call has the wrong number of arrays");
  }
  if (inputs[kRequest].dimension(1) != kRequestSize) {
    throw std::invalid_argument("the QP call's request has the wrong size");
  }
  Shape shape{};
  shape.horizon = outputs[kSolvedCostates].dimension(0);
  shape.states = outputs[kSolvedCostates].dimension(1);
  shape.variables = outputs[kSolution].dimension(1);
  shape.general = inputs[kGeneral].dimension(1);
  shape.bounds = inputs[kValues].dimension(1) - shape.general;
  shape.pinned = integer(attributes, "pinned");
  shape.cones = integer(attributes, "cones");
  shape.cone_rows = integer(attributes, "cone_rows");
  for (int i = 0; i < kInputs; ++i) shape.stages[i] = inputs[i].dimension(0);
  check_indexable(shape);
  return shape;
}

// The operands are the strips and the right side; the results, the solution and whether it worked.
inline SystemShape read_system_shape(const std::vector<BatchedArray>& inputs,
                                     const std::vector<BatchedArray>& outputs,
                                     const ffi::Dictionary& attributes) {
  if (inputs.size() != 2 || outputs.size() != 2) {
    throw std::invalid_argument("the linear solve has the wrong number of arrays");
  }
  const BatchedArray& strips = inputs[0];
  check_indexable(double(strips.elements()));
  return {strips.dimension(0), strips.dimension(1), strips.dimension(2) - strips.dimension(1),
          integer(attributes, "indefinite") != 0};
}

}  // namespace turbompc
