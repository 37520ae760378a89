// The whole solves that Python has described. A call names one by a key, as it does machine code,
// so that it reads no attributes and parses no program.
#pragma once

#include <chrono>
#include <memory>

#include "../cpu/machine_code.hpp"
#include "../cpu/runtime.hpp"
#include "qp_call.hpp"

namespace turbompc {

void register_solve_program(const CodeKey& key, std::unique_ptr<SolveProgram> program);

// Throws std::invalid_argument if it is not registered.
const SolveProgram& find_solve_program(const std::int32_t* key);

inline double steady_seconds() {
  return std::chrono::duration<double>(std::chrono::steady_clock::now().time_since_epoch()).count();
}

template <class Attributes>
sqp::Options read_options(const Attributes& values) {
  sqp::Options options{};
  options.tolerance = attribute<double>(values, "tolerance");
  options.step_length = attribute<double>(values, "step_length");
  options.armijo = attribute<double>(values, "armijo");
  options.backtracking = attribute<double>(values, "backtracking");
  options.time_limit = attribute<double>(values, "time_limit");
  options.max_iterations = integer(values, "sqp_iterations");
  options.line_search_steps = integer(values, "line_search_steps");
  options.hessian = static_cast<sqp::Hessian>(integer(values, "hessian"));
  options.trace = attribute<bool>(values, "trace");
  options.default_qp_iterations = attribute<bool>(values, "default_qp_iterations");
  return options;
}

template <class Attributes>
sqp::Nlp read_nlp(const Attributes& values) {
  sqp::Nlp nlp{};
  Shape& shape = nlp.shape;
  shape.horizon = integer(values, "horizon");
  shape.states = integer(values, "states");
  shape.variables = integer(values, "variables");
  shape.general = integer(values, "general");
  shape.bounds = integer(values, "bounds");
  shape.pinned = integer(values, "pinned");
  shape.cones = integer(values, "cones");
  shape.cone_rows = integer(values, "cone_rows");
  const auto stages = attribute<std::array<int, kInputs>>(values, "stages");
  std::copy(stages.begin(), stages.end(), shape.stages);
  check_indexable(shape);
  nlp.settings = read_settings(values);
  nlp.options = read_options(values);
  if (nlp.options.time_limit > 0.0) nlp.settings.clock = steady_seconds;
  nlp.known = integer(values, "known");
  nlp.guessed = attribute<bool>(values, "guessed");
  nlp.shared_bounds = attribute<bool>(values, "shared_bounds");
  nlp.affine = attribute<bool>(values, "affine");
  nlp.quadratic = attribute<bool>(values, "quadratic");
  nlp.linear_cost = attribute<bool>(values, "linear_cost");
  nlp.curved_rows = attribute<bool>(values, "curved_rows");
  nlp.kinked = attribute<bool>(values, "kinked");
  nlp.singular = attribute<bool>(values, "singular");
  nlp.rough = attribute<bool>(values, "rough");
  nlp.steady_hessian = attribute<bool>(values, "steady_hessian");
  nlp.uses_cost_hessian = attribute<bool>(values, "uses_cost_hessian");
  nlp.uses_lagrangian_hessian = attribute<bool>(values, "uses_lagrangian_hessian");
  nlp.largest_row_scale = attribute<double>(values, "largest_row_scale");
  return nlp;
}

using Layouts = std::vector<std::array<int, 2>>;

inline std::vector<StagedArray> staged_arrays(const Layouts& layouts) {
  std::vector<StagedArray> arrays;
  for (const auto& [rows, size] : layouts) arrays.push_back({rows, size});
  return arrays;
}

template <class Attributes>
void read_changes(const Attributes& values, ChangeProgram& changes) {
  changes.words = attribute<std::vector<std::int32_t>>(values, "change_words");
  changes.sums = read_sum_program(changes.words.data());
  changes.inputs = staged_arrays(attribute<Layouts>(values, "change_inputs"));
  changes.outputs = staged_arrays(attribute<Layouts>(values, "change_outputs"));
  changes.sources = attribute<std::vector<int>>(values, "change_sources");
  changes.targets = attribute<std::vector<int>>(values, "change_targets");
}

// From the names that turbompc_gym/solver/nlp/whole gives.
template <class Attributes>
std::unique_ptr<SolveProgram> read_solve_program(const Attributes& values) {
  using Evaluation = std::tuple<std::vector<std::int32_t>, Layouts, bool>;
  auto program = std::make_unique<SolveProgram>();
  sqp::Nlp& nlp = program->nlp = read_nlp(values);
  program->table = attribute<std::vector<std::int32_t>>(values, "table");
  program->state_scale = attribute<std::vector<double>>(values, "state_scale");
  program->row_scale = attribute<std::vector<double>>(values, "row_scale");
  program->dynamics_pattern = attribute<std::vector<std::int32_t>>(values, "dynamics_pattern");
  nlp.table = program->table.data();
  nlp.dynamics_pattern = program->dynamics_pattern.data();
  nlp.state_scale = program->state_scale.data();
  nlp.row_scale = program->row_scale.data();
  program->simd = integer(values, "span") == 1 ? Simd::kAcrossProblems : Simd::kWithinBlocks;
  program->kernels = &kernels();
  program->layout = layout_of({nlp.shape, nlp.settings, nlp.table, program->simd}, kernels());
  program->slots = integer(values, "slots");
  program->inputs = staged_arrays(attribute<Layouts>(values, "inputs"));
  program->job = static_cast<Job>(integer(values, "job"));
  program->array_count = integer(values, "array_count");
  program->first_result = integer(values, "first_result");
  program->found_count = integer(values, "found_count");
  program->given = attribute<std::vector<int>>(values, "given");
  program->further = attribute<std::vector<int>>(values, "further");
  if (program->job != Job::kSolve) read_changes(values, program->changes);
  program->most_tables = program->changes.sums.most_tables;
  const auto given =
      attribute<std::array<Evaluation, sqp::kEvaluationCount>>(values, "evaluations");
  for (int i = 0; i < sqp::kEvaluationCount; ++i) {
    const auto& [words, outputs, shared] = given[i];
    StageProgram& own = program->evaluations[i];
    own.words = words;
    own.sums = read_sum_program(own.words.data());
    own.shared = shared;
    for (int k = 0; k < sqp::kSumCount; ++k) own.outputs[k] = {outputs.at(k)[0], outputs.at(k)[1]};
    program->most_tables = std::max(program->most_tables, own.sums.most_tables);
  }
  return program;
}

}  // namespace turbompc
