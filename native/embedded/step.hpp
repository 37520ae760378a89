// What the printed step of an exported controller may use.
#pragma once

#include "target.hpp"
// After the target.
#include "../printed/source.hpp"

namespace turbompc::TG_BUILD {

struct Deadline {
  double (*clock)();  // or null
  double time;
};

// It comes before the solver's doubles, and starts as zeros.
struct alignas(64) SolverMemory {
  int last_solve;
  bool holds_factor[2];  // as cpu/teams.hpp has it
};

// solver.hpp defines it.
void run_solve(int solve, const Lane& lane, const double* const* further, SolverMemory& memory,
               Deadline deadline);

// As XLA does, it moves an index into range.
inline int clamped(double index, int last) { return index > 0 ? int(smaller(index, last)) : 0; }

// Integers are held as doubles, which do not wrap round. One that would have becomes NaN.
inline double within(double whole, double limit) { return absolute(whole) <= limit ? whole : kNan; }

}  // namespace turbompc::TG_BUILD
