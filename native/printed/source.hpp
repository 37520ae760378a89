// What the source that turbompc_gym/solver/compiler/source prints may use, and what it defines.
//
// A target's header comes before this one, with these names:
//   Crew       the members that share a problem, as core/scalar_team.hpp has them
//   kSpan      the doubles that a row of variables is padded to a multiple of
//   TG_TABLE   declares a constant array
//   TG_CODE    declares a function
//   TG_APART   keeps one from being inlined
#pragma once

#include <cmath>

#include "../core/scalar.hpp"
#include "../core/sqp/interface.hpp"

namespace turbompc::TG_BUILD {

// With the span in its name, files that were compiled for different vectors do not link.
template <int Span>
struct ArraysInSpans {
  const double *variables, *costates, *multipliers;
  const double* const* further;
  double* const* sums;  // in the order of sqp::Sum
};

using StageArrays = ArraysInSpans<kSpan>;

// The source defines these two for each of its solves, which are numbered from zero.
TG_CODE void describe(int solve, sqp::Nlp& nlp);
TG_CODE void evaluate(int solve, sqp::Evaluation evaluation, const StageArrays& at);

TG_INLINE constexpr int padded(int variables) { return (variables + kSpan - 1) / kSpan * kSpan; }

TG_INLINE int at_most(int row, int last) { return row < last ? row : last; }

TG_INLINE void clear(double* array, int size) {
  TG_KEEP_LOOP for (int i = Crew::rank(); i < size; i += Crew::size()) array[i] = 0.0;
}

// Calls term(at, stage, its place in the list). Places that are a multiple of `turns` apart add to
// different rows, so members can take them together.
template <void (*term)(const StageArrays&, int, int)>
TG_CODE void add_stages(const StageArrays& at, const int* stages, int count, int turns) {
  if (Crew::kAlone) turns = 1;
  TG_KEEP_LOOP for (int turn = 0; turn < turns; ++turn) {
    TG_KEEP_LOOP for (int i = turn + turns * Crew::rank(); i < count; i += turns * Crew::size()) {
      term(at, stages[i], i);
    }
    Crew::barrier();
  }
}

// A compiler's time grows faster than a function's length, so a long one is run in pieces.
template <class Piece>
TG_CODE TG_APART void apart(Piece piece) {
  piece();
}

// The operations of a graph that C does not have. Like XLA's, they keep a NaN and a zero's sign.
TG_INLINE double max_of(double a, double b) {
  return a > b ? a : (b > a ? b : (a == b && a != 0.0 ? a : a + b));
}

TG_INLINE double min_of(double a, double b) { return -max_of(-a, -b); }

TG_INLINE double sign_of(double a) { return a > 0.0 ? 1.0 : (a < 0.0 ? -1.0 : a); }

TG_INLINE double masked_bits(double a, double mask) {
  return bit_cast<double>(bit_cast<std::int64_t>(a) & std::int64_t(mask));
}

}  // namespace turbompc::TG_BUILD
