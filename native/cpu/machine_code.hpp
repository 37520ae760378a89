// The machine code that Python has generated and loaded. A program names it by a key and not by an
// address, so that XLA's compilation cache can serve the program to another process.
#pragma once

#include <array>
#include <vector>

#include "kernels.hpp"

namespace turbompc {

using CodeKey = std::array<std::int32_t, kKeyWords>;

// The code is for the instruction set that is selected now. It must stay loaded for good.
void register_code(const CodeKey& key, const std::vector<std::uintptr_t>& addresses);

// Throws std::invalid_argument if some of its code is not registered.
SumProgram read_sum_program(const std::int32_t* words);

}  // namespace turbompc
