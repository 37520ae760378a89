// Stage functions as straight-line programs. turbompc_gym/solver/compiler/tape/encode.py writes
// this format.
//
// A program is a count of terms, then for each term five counted lists of 32-bit integers:
//   stages        t
//   constants     register, index into the constants
//   loads         input, shift, count, then count times (register, element)
//   instructions  operation, result register, three operand registers
//   stores        as loads, for an output
// A load reads stage t + shift of an input and a store adds to that stage of an output, or to the
// last one if there are fewer. With kByPosition, a load reads the row of t's place in `stages`.
//
// A formula (tape/formula.py) works on whole arrays of one problem instead. Its four lists are
//   constants     register, index into the constants
//   loads         register, input
//   instructions  as above, then the size, and a bit for each operand that is no single number
//   stores        register, output, whether the register is no single number
#pragma once

#include <cstddef>
#include <cstdint>

namespace turbompc {

// clang-format off
#define TG_LIBM_OPERATIONS(X) \
  X(tan) X(exp) X(log) X(log1p) X(expm1) X(tanh) X(sinh) X(cosh) X(asin) X(acos) X(atan) X(erf) \
  X(cbrt) X(floor) X(ceil) X(round) X(rint) X(asinh) X(acosh) X(atanh) X(erfc) X(exp2) X(log2)

#define TG_OPERATIONS(X) \
  X(add) X(sub) X(mul) X(div) X(neg) X(mul_add) X(mul_sub) X(sub_mul) X(max) X(min) X(abs) \
  X(sign) X(lt) X(le) X(eq) X(select) X(sqrt) X(sin) X(cos) X(pow) X(atan2) X(sum) X(greatest) \
  TG_LIBM_OPERATIONS(X) X(fmod) X(bit_and)
// clang-format on

enum class Operation : std::int32_t {
#define TG_ENUMERATOR(name) name,
  TG_OPERATIONS(TG_ENUMERATOR)
#undef TG_ENUMERATOR
};

constexpr int kByPosition = -1;
constexpr int kTapePoints = 32;  // (problem, stage) pairs that one instruction works on

struct TapeArray {
  int stages;
  int size;  // of a stage
};

struct Tape {
  const std::int32_t* program;
  const double* constants;
  const TapeArray *inputs, *outputs;
  int input_count, output_count;
};

// Row k of each table holds the arrays of problem k.
struct TapeProblems {
  const double* const* inputs;
  double* const* outputs;
  int count;
};

enum class Element { kReal, kInteger, kFlag };

struct FormulaArray {
  void* data;
  int size;
  Element type;
  const void* end;  // of the whole batch's buffer
};

struct Formula {
  const std::int32_t* program;
  const double* constants;
  std::ptrdiff_t register_size;  // in doubles: whole vectors, and more than the largest array
  std::ptrdiff_t registers;      // the workspace holds them, and then a pointer for each
};

}  // namespace turbompc
