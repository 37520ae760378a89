// What each operation of a tape or a formula does to a run of vectors.
#pragma once

#include "tape.hpp"
#include "trigonometry.hpp"

namespace turbompc::TG_BUILD {

// As in XLA, these return a NaN from either side, and take -0 to be less than 0. On a tie or a NaN,
// larger() and smaller() return their first operand, so the two orders differ only then.
TG_INLINE Pack minimum(Pack a, Pack b) {
  return bit_cast<Pack>(bit_cast<PackMask>(smaller(a, b)) | bit_cast<PackMask>(smaller(b, a)));
}

TG_INLINE Pack maximum(Pack a, Pack b) { return -minimum(-a, -b); }

// The bits of a that are set in the integer `mask`.
TG_INLINE Pack masked(Pack a, Pack mask) {
  return bit_cast<Pack>(bit_cast<PackMask>(a) & __builtin_convertvector(mask, PackMask));
}

// result[i] = operation(a[i], b[i], c[i]) for i < packs.
template <class Length, class Operand>
TG_INLINE void apply(Operation operation, Length packs, Pack* result, Operand a, Operand b,
                     Operand c) {
  const Pack one = splat<Pack>(1.0), zero{};
  const int count = packs;
#define TG_VECTOR(name, expression)                                   \
  case Operation::name:                                               \
    TG_UNROLL for (int i = 0; i < count; ++i) result[i] = expression; \
    break;
#define TG_SCALAR(name, ...)                                                         \
  case Operation::name:                                                              \
    for (int i = 0; i < count; ++i) {                                                \
      for (int k = 0; k < kWidth; ++k) result[i][k] = __builtin_##name(__VA_ARGS__); \
    }                                                                                \
    break;
#define TG_LIBM(name) TG_SCALAR(name, a[i][k])
  switch (operation) {
    TG_VECTOR(add, a[i] + b[i])
    TG_VECTOR(sub, a[i] - b[i])
    TG_VECTOR(mul, a[i] * b[i])
    TG_VECTOR(div, a[i] / b[i])
    TG_VECTOR(neg, -a[i])
    TG_VECTOR(mul_add, a[i] * b[i] + c[i])
    TG_VECTOR(mul_sub, a[i] * b[i] - c[i])
    TG_VECTOR(sub_mul, c[i] - a[i] * b[i])
    TG_VECTOR(max, maximum(a[i], b[i]))
    TG_VECTOR(min, minimum(a[i], b[i]))
    TG_VECTOR(abs, absolute(a[i]))
    TG_VECTOR(sign, a[i] > 0.0 ? one : (a[i] < 0.0 ? -one : a[i]))
    TG_VECTOR(lt, a[i] < b[i] ? one : zero)
    TG_VECTOR(le, a[i] <= b[i] ? one : zero)
    TG_VECTOR(eq, a[i] == b[i] ? one : zero)
    TG_VECTOR(select, a[i] != 0.0 ? c[i] : b[i])
    TG_VECTOR(sqrt, square_root(a[i]))
    TG_VECTOR(sin, shifted_sine<0>(a[i]))
    TG_VECTOR(cos, shifted_sine<1>(a[i]))
    TG_SCALAR(pow, a[i][k], b[i][k])
    TG_SCALAR(atan2, a[i][k], b[i][k])
    TG_SCALAR(fmod, a[i][k], b[i][k])
    TG_VECTOR(bit_and, masked(a[i], b[i]))
    TG_LIBM_OPERATIONS(TG_LIBM)
    case Operation::sum:
    case Operation::greatest:
      break;  // reductions, which run_formula does itself
  }
#undef TG_LIBM
#undef TG_SCALAR
#undef TG_VECTOR
}

}  // namespace turbompc::TG_BUILD
