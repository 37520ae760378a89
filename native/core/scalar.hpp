// Arithmetic that reads the same on a double and on a SIMD vector of doubles.
#pragma once

#include <cstdint>
#include <cstring>
#include <limits>
#include <type_traits>

#if defined(__CUDACC__)
// Inlined everywhere, the kernel is too large for the instruction cache, and spills registers.
#define TG_FN __host__ __device__ __noinline__ inline
#define TG_INLINE __host__ __device__ __forceinline__
#elif defined(__GNUC__)
#define TG_FN inline
#define TG_INLINE inline __attribute__((always_inline))
#else
#define TG_FN inline
#define TG_INLINE inline
#endif

#if defined(__CUDA_ARCH__)
#define TG_UNROLL _Pragma("unroll")
#define TG_KEEP_LOOP _Pragma("unroll 1")
#elif defined(__CUDACC__) || !defined(__GNUC__)
#define TG_UNROLL
#define TG_KEEP_LOOP
#else
#define TG_UNROLL _Pragma("GCC unroll 8")
#define TG_KEEP_LOOP
#endif

#if defined(__FAST_MATH__) || (defined(__FINITE_MATH_ONLY__) && __FINITE_MATH_ONLY__)
#error "statuses rest on NaN and infinity: compile without -ffast-math, -Ofast or their like"
#endif
static_assert(sizeof(double) == 8, "the solver needs doubles of 64 bits");

// Each build of the core gets a namespace of its own, or the linker could hand one instruction
// set's copy of an inline function to another.
#ifndef TG_BUILD
#error "define TG_BUILD as the name of this build of the core"
#endif

namespace turbompc::TG_BUILD {

constexpr double kInfinity = std::numeric_limits<double>::infinity();
constexpr double kNan = std::numeric_limits<double>::quiet_NaN();

template <class V>
using MaskOf = decltype(V{} < V{});

template <class V>
using BitsOf = std::conditional_t<std::is_same_v<V, double>, std::int64_t, MaskOf<V>>;

template <class To, class From>
TG_INLINE To bit_cast(From from) {
  To to;
  memcpy(&to, &from, sizeof(To));
  return to;
}

template <class V, class Scalar>
TG_INLINE V splat(Scalar value) {
  return value - V{};
}

template <class V>
TG_INLINE V absolute(V v) {
  return bit_cast<V>(bit_cast<BitsOf<V>>(v) & std::int64_t{0x7FFFFFFFFFFFFFFF});
}

// These two return `a` when either is NaN.
template <class V, class Other>
TG_INLINE V larger(V a, Other other) {
  const V b = splat<V>(other);
  return b > a ? b : a;
}

template <class V, class Other>
TG_INLINE V smaller(V a, Other other) {
  const V b = splat<V>(other);
  return b < a ? b : a;
}

template <class V, class Bound>
TG_INLINE V clip(V v, Bound lower, Bound upper) {
  return smaller(larger(v, lower), upper);
}

template <class V>
TG_INLINE MaskOf<V> finite(V v) {
  return absolute(v) < kInfinity;
}

// Scale factors are powers of two: exact to apply, and no division or square root to find.
constexpr std::int64_t kExponentBits = 0x7FF0000000000000;

template <class V>
TG_INLINE V round_down_to_power_of_two(V positive) {
  return bit_cast<V>(bit_cast<BitsOf<V>>(positive) & kExponentBits);
}

template <class V>
TG_INLINE V invert_power_of_two(V power) {
  return bit_cast<V>(std::int64_t{0x7FE0000000000000} - bit_cast<BitsOf<V>>(power));
}

// A power of two within a factor 1.5 of 1 / sqrt(positive).
template <class V>
TG_INLINE V rough_inverse_root(V positive) {
  const BitsOf<V> halved = bit_cast<BitsOf<V>>(positive) >> 1;
  return bit_cast<V>((std::int64_t{0x5FF0000000000000} - halved) & kExponentBits);
}

// The exponent field of a double holds e + 1023 for 2^e, and 2^52 + k holds k in its low bits.
constexpr std::int64_t kTwoTo52Bits = 0x4330000000000000;

// floor(log2(positive)) + 1023
template <class V>
TG_INLINE V biased_exponent(V positive) {
  return bit_cast<V>((bit_cast<BitsOf<V>>(positive) >> 52) | kTwoTo52Bits) - 0x1p52;
}

// The power of two whose biased exponent is nearest to this one.
template <class V>
TG_INLINE V from_biased_exponent(V exponent) {
  return bit_cast<V>((bit_cast<BitsOf<V>>(exponent + 0x1p52) & std::int64_t{0x7FF}) << 52);
}

// A running infinity norm that becomes NaN if any term is not finite.
template <class V>
struct Norm {
  V largest{};
  V poison{};

  TG_INLINE void add(V v) {
    largest = larger(largest, absolute(v));
    poison += v * 0.0;
  }

  template <class Team>
  TG_INLINE V over(const Team& team) const {
    return team.max(largest) + team.sum(poison);
  }
};

template <int N>
using Count = std::integral_constant<int, N>;

// Calls body(Count<min(count, Most)>), so that a tile's loops unroll into registers.
template <int Most, class Body>
TG_INLINE void with_count(int count, Body&& body) {
  if constexpr (Most > 1) {
    if (count < Most) return with_count<Most - 1>(count, body);
  }
  body(Count<Most>{});
}

TG_INLINE int divide_up(int a, int b) { return (a + b - 1) / b; }

}  // namespace turbompc::TG_BUILD
