#include "solve_programs.hpp"

#include "../cpu/registry.hpp"

namespace turbompc {

using Programs = Registry<std::unique_ptr<SolveProgram>>;

void register_solve_program(const CodeKey& key, std::unique_ptr<SolveProgram> program) {
  Programs::add(key, std::move(program));
}

const SolveProgram& find_solve_program(const std::int32_t* key) { return *Programs::find(key); }

}  // namespace turbompc
