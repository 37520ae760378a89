// The widest vector of doubles that this translation unit is compiled for.
#pragma once

#include <utility>

#include "../core/scalar.hpp"

#if defined(__AVX2__)
#include <immintrin.h>
#endif

namespace turbompc::TG_BUILD {

// With TG_EIGHT_WIDE the compiler splits each vector over narrower registers, so that any processor
// can test the code that AVX-512 runs.
#if defined(__AVX512F__) || defined(TG_EIGHT_WIDE)
constexpr int kWidth = 8;
constexpr int kRegisters = 32;
#elif defined(__AVX2__)
constexpr int kWidth = 4;
constexpr int kRegisters = 16;
#elif defined(__aarch64__)
constexpr int kWidth = 2;
constexpr int kRegisters = 32;
#else
constexpr int kWidth = 2;
constexpr int kRegisters = 16;
#endif

typedef double Pack __attribute__((vector_size(kWidth * sizeof(double))));
using PackMask = MaskOf<Pack>;
using Indices = std::make_integer_sequence<int, kWidth>;

TG_INLINE Pack load_unaligned(const double* source) {
  Pack pack;
  memcpy(&pack, source, sizeof(Pack));
  return pack;
}

TG_INLINE void store_unaligned(double* target, Pack pack) { memcpy(target, &pack, sizeof(Pack)); }

// Picks from the entries of a followed by those of b.
template <int... Index>
TG_INLINE Pack shuffle(Pack a, Pack b) {
#if defined(__clang__)
  return __builtin_shufflevector(a, b, Index...);
#else
  return __builtin_shuffle(a, b, PackMask{Index...});
#endif
}

template <int... I>
TG_INLINE Pack positions(std::integer_sequence<int, I...>) {
  return Pack{double(I)...};
}

template <int Distance, int... I>
TG_INLINE Pack swap_neighbours(Pack v, std::integer_sequence<int, I...>) {
  return shuffle<(I ^ Distance)...>(v, v);
}

// Combines all entries, and leaves the result in each.
template <int Distance = kWidth / 2, class Combine>
TG_INLINE Pack reduce(Pack v, Combine combine) {
  if constexpr (Distance == 0) {
    return v;
  } else {
    return reduce<Distance / 2>(combine(v, swap_neighbours<Distance>(v, Indices{})), combine);
  }
}

TG_INLINE bool any_lane(PackMask mask) {
#if defined(TG_EIGHT_WIDE)
  for (int k = 1; k < kWidth; ++k) mask[0] |= mask[k];
  return mask[0] != 0;
#elif defined(__AVX512F__)
  return _mm512_movepi64_mask(bit_cast<__m512i>(mask)) != 0;
#elif defined(__AVX2__)
  return _mm256_movemask_pd(bit_cast<__m256d>(mask)) != 0;
#else
  return (mask[0] | mask[1]) != 0;
#endif
}

template <int Distance, int... I>
TG_INLINE void exchange(Pack& a, Pack& b, std::integer_sequence<int, I...>) {
  const Pack low = shuffle<(I & Distance ? kWidth + I - Distance : I)...>(a, b);
  b = shuffle<(I & Distance ? kWidth + I : I + Distance)...>(a, b);
  a = low;
}

template <int Distance = kWidth / 2>
TG_INLINE void transpose(Pack (&square)[kWidth]) {
  if constexpr (Distance > 0) {
    TG_UNROLL for (int i = 0; i < kWidth; ++i) {
      if (!(i & Distance)) exchange<Distance>(square[i], square[i | Distance], Indices{});
    }
    transpose<Distance / 2>(square);
  }
}

// Entry k of the result is the sum of the entries of v[k].
template <int Distance = kWidth / 2>
TG_INLINE Pack sum_of_each(const Pack* v) {
  if constexpr (Distance == 0) {
    return *v;
  } else {
    Pack halves[Distance];
    TG_UNROLL for (int i = 0; i < Distance; ++i) {
      Pack a = v[i], b = v[i + Distance];
      exchange<Distance>(a, b, Indices{});
      halves[i] = a + b;
    }
    return sum_of_each<Distance / 2>(halves);
  }
}

// target[i][lane] = sources[lane][i]
inline void interleave(Pack* target, const double* const* sources, std::ptrdiff_t count) {
  std::ptrdiff_t i = 0;
  for (; i + kWidth <= count; i += kWidth) {
    Pack square[kWidth];
    TG_UNROLL for (int k = 0; k < kWidth; ++k) square[k] = load_unaligned(sources[k] + i);
    transpose(square);
    TG_UNROLL for (int k = 0; k < kWidth; ++k) target[i + k] = square[k];
  }
  for (; i < count; ++i) {
    Pack entry{};
    TG_UNROLL for (int k = 0; k < kWidth; ++k) entry[k] = sources[k][i];
    target[i] = entry;
  }
}

// targets[lane][i] = source[i][lane], for each lane that has a target.
inline void deinterleave(double* const* targets, const Pack* source, std::ptrdiff_t count) {
  std::ptrdiff_t i = 0;
  for (; i + kWidth <= count; i += kWidth) {
    Pack square[kWidth];
    TG_UNROLL for (int k = 0; k < kWidth; ++k) square[k] = source[i + k];
    transpose(square);
    TG_UNROLL for (int k = 0; k < kWidth; ++k) {
      if (targets[k]) store_unaligned(targets[k] + i, square[k]);
    }
  }
  for (int k = 0; k < kWidth; ++k) {
    for (std::ptrdiff_t j = i; targets[k] && j < count; ++j) targets[k][j] = source[j][k];
  }
}

TG_INLINE Pack square_root(Pack v) {
  TG_UNROLL for (int k = 0; k < kWidth; ++k) v[k] = __builtin_sqrt(v[k]);
  return v;
}

}  // namespace turbompc::TG_BUILD
