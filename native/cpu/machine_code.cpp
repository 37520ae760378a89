#include "machine_code.hpp"

#include <algorithm>

#include "registry.hpp"
#include "runtime.hpp"

namespace turbompc {
namespace {

struct Code {
  const Kernels* kernels;
  std::vector<Piece> pieces;
};

}  // namespace

void register_code(const CodeKey& key, const std::vector<std::uintptr_t>& addresses) {
  Code code{&kernels(), {}};
  for (const std::uintptr_t address : addresses)
    code.pieces.push_back(reinterpret_cast<Piece>(address));
  Registry<Code>::add(key, std::move(code));
}

SumProgram read_sum_program(const std::int32_t* words) {
  const auto list = [&] {
    const std::int32_t length = *words++;
    words += length;
    return Words{words - length, words};
  };
  SumProgram program{list(), {}, &kernels(), 0};
  program.terms.resize(*words++);
  for (SumTerm& term : program.terms) {
    term = {list(), list(), list(), list(), list(), list(), list(), nullptr};
    const Code& code = Registry<Code>::find(term.code.begin);
    term.pieces = code.pieces.data();
    program.kernels = code.kernels;
    program.most_tables = std::max(program.most_tables, term.tables.size() / 2);
  }
  return program;
}

}  // namespace turbompc
