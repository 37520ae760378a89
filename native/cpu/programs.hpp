// The programs that turbompc_gym/solver/compiler writes, in 32-bit integers.
//
// A sum over stages (machine/program.py) runs generated machine code on slots, each a vector with a
// lane for each (problem, stage) point. Slot 0 is zero. The program is a counted list of rows to
// clear (output, first row, rows), a count of terms, and for each term these counted lists:
//   stages     t
//   code       the key of its machine code
//   constants  slot, index into the constants
//   loads      groups of (slot, element), in the order of the elements
//   tables     input, shift: the rows that the code reads by an index of its own; or kConstants and
//              a place among them
//   steps      operation, result slot, two operand slots; or kGenerated, a piece of the code, 0, 0
//   stores     groups, each with its Store before it
// A group is an array, a shift, and a counted list. It is about row t + shift, or the last row if
// there are fewer, or with kByPosition the row of t's place in `stages`.
#pragma once

#include <cstddef>
#include <cstdint>

namespace turbompc {

// clang-format off
#define TG_LIBM_OPERATIONS(X) \
  X(expm1) X(sinh) X(cosh) X(asin) X(acos) X(erf) X(erfc) X(cbrt) X(floor) X(ceil) X(round) \
  X(rint) X(trunc) X(asinh) X(acosh) X(atanh) X(exp2) X(log2)

// Generated code leaves these to the library. sin_cos has two results, and one operand.
#define TG_FUNCTIONS(X) \
  X(sin_cos) X(tan) X(exp) X(logistic) X(tanh) X(log) X(log1p) X(atan) X(atan2) X(pow) X(fmod) \
  X(bit_and) TG_LIBM_OPERATIONS(X)

// clang-format on

enum class Operation : std::int32_t {
#define TG_ENUMERATOR(name) name,
  TG_FUNCTIONS(TG_ENUMERATOR)
#undef TG_ENUMERATOR
};

enum class Store : std::int32_t {
  kWriteRow,      // its list has a slot for each element
  kAddRow,        // the same
  kAddEntries,    // its list has (slot, element)
  kAddAtIndices,  // its list has (slot, element, the slot of an index to add to the element)
};

constexpr int kByPosition = -1;
constexpr int kGenerated = -1;               // in place of an operation
constexpr int kStage = -1, kConstants = -2;  // in place of an input
constexpr int kKeyWords = 4;

struct Words {
  const std::int32_t *begin, *end;

  int size() const { return static_cast<int>(end - begin); }
};

// Generated code: (the slots, a row for each lane of each table).
using Piece = void (*)(void*, const double* const*);

struct SumTerm {
  Words stages, code, constants, loads, tables, steps, stores;
  const Piece* pieces;
};

struct StagedArray {
  int rows;
  int size;  // of a row
};

struct Sums {
  Words cleared;
  const SumTerm* terms;
  const double* constants;
  const StagedArray *inputs, *outputs;
  int term_count, input_count, output_count;
  std::ptrdiff_t slots;  // the workspace holds them, and then the rows of a term's tables
};

// Row k of each table holds the arrays of problem k.
struct SumProblems {
  const double* const* inputs;
  double* const* outputs;
  int count;
};

}  // namespace turbompc
