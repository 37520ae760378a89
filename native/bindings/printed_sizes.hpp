// The doubles of workspace that a solve takes on the targets of printed source.
#pragma once

#include <array>

#include "../core/sqp/interface.hpp"

namespace turbompc {

// In embedded/solver.hpp: with no vectors, and with the worst of their widths.
std::array<std::ptrdiff_t, 2> embedded_sizes(const sqp::Nlp& nlp);

// In cuda/whole_solve.cu: of each of its pieces.
std::array<std::ptrdiff_t, 3> block_sizes(const sqp::Nlp& nlp);

}  // namespace turbompc
