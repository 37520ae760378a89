#include "machine_code.hpp"

#include <algorithm>
#include <map>
#include <mutex>
#include <stdexcept>

#include "runtime.hpp"

namespace turbompc {
namespace {

struct Code {
  const Kernels* kernels;
  std::vector<Piece> pieces;
};

struct Registry {
  std::mutex mutex;
  std::map<CodeKey, Code> entries;
};

// Never destroyed: a call may still be running when the process ends.
Registry& registry() {
  static Registry* const instance = new Registry;
  return *instance;
}

const Code& find_code(Words words) {
  CodeKey key;
  std::copy_n(words.begin, kKeyWords, key.begin());
  const std::lock_guard lock(registry().mutex);
  const auto found = registry().entries.find(key);
  if (found == registry().entries.end()) {
    throw std::invalid_argument(
        "this program's machine code is not loaded: lower the solve in this process, and do not "
        "load it as a serialised executable");
  }
  return found->second;
}

}  // namespace

void register_code(const CodeKey& key, const std::vector<std::uintptr_t>& addresses) {
  Code code{&kernels(), {}};
  for (const std::uintptr_t address : addresses)
    code.pieces.push_back(reinterpret_cast<Piece>(address));
  const std::lock_guard lock(registry().mutex);
  registry().entries.emplace(key, std::move(code));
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
    const Code& code = find_code(term.code);
    term.pieces = code.pieces.data();
    program.kernels = code.kernels;
    program.most_tables = std::max(program.most_tables, term.tables.size() / 2);
  }
  return program;
}

}  // namespace turbompc
