// What each operation of a formula does to a run of vectors.
#pragma once

#include "../programs.hpp"
#include "../simd.hpp"

namespace turbompc::TG_BUILD {

// As in XLA, these return a NaN from either side, and take -0 to be less than 0. On a tie or a NaN,
// larger() and smaller() return their first operand, so the two orders differ only then.
TG_INLINE Pack minimum(Pack a, Pack b) {
  return bit_cast<Pack>(bit_cast<PackMask>(smaller(a, b)) | bit_cast<PackMask>(smaller(b, a)));
}

TG_INLINE Pack maximum(Pack a, Pack b) { return -minimum(-a, -b); }

// result[i] = operation(a[i], b[i], c[i]) for i < count.
template <class Operand>
TG_INLINE void apply(Operation operation, int count, Pack* result, Operand a, Operand b,
                     Operand c) {
  const Pack one = splat<Pack>(1.0), zero{};
#define TG_VECTOR(name, expression)                                   \
  case Operation::name:                                               \
    TG_UNROLL for (int i = 0; i < count; ++i) result[i] = expression; \
    break;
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
    TG_VECTOR(lt, a[i] < b[i] ? one : zero)
    TG_VECTOR(le, a[i] <= b[i] ? one : zero)
    TG_VECTOR(eq, a[i] == b[i] ? one : zero)
    TG_VECTOR(select, a[i] != 0.0 ? c[i] : b[i])
    TG_VECTOR(sqrt, square_root(a[i]))
    default:
      break;  // run_formula does the reductions itself, and a formula has no other operation
  }
#undef TG_VECTOR
}

}  // namespace turbompc::TG_BUILD
