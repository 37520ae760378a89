// Sine and cosine of a whole vector, to about one unit in the last place.
#pragma once

#include "../simd.hpp"

namespace turbompc::TG_BUILD {

// The alternating Taylor series of cos r (First = 0) or of sin(r) / r (First = 1), for |r| <= pi/4.
template <int First>
TG_INLINE Pack taylor_series(Pack squared) {
  Pack sum = splat<Pack>(1.0);
  TG_UNROLL for (int k = 16 + First; k > First; k -= 2) {
    sum = 1.0 - sum * (squared * (1.0 / (k * (k - 1))));
  }
  return sum;
}

// sin(x + Quarters pi/2)
template <int Quarters>
TG_INLINE Pack shifted_sine(Pack x) {
  constexpr double kRounder = 0x1.8p52;  // adding it rounds to an integer, kept in the low bits
  // pi/2 in pieces of at most 33 bits, so that their products with the quadrant are exact.
  constexpr double kHalfPi[] = {0x1.921fb544p0, 0x1.0b4611a6p-34, 0x1.3198a2e037073p-69};
  constexpr double kLargestArgument = 1e5;
  const Pack rounded = x * 0x1.45f306dc9c883p-1 + kRounder, turns = rounded - kRounder;
  const PackMask quadrant = bit_cast<PackMask>(rounded) + Quarters;
  const Pack r = x - turns * kHalfPi[0] - turns * kHalfPi[1] - turns * kHalfPi[2];
  Pack result = (quadrant & 1) != 0 ? taylor_series<0>(r * r) : r * taylor_series<1>(r * r);
  result = (quadrant & 2) != 0 ? -result : result;
  if (any_lane(absolute(x) > kLargestArgument)) {
    for (int k = 0; k < kWidth; ++k) {
      if (__builtin_fabs(x[k]) <= kLargestArgument) continue;
      result[k] = Quarters == 0 ? __builtin_sin(x[k]) : __builtin_cos(x[k]);
    }
  }
  return result;
}

}  // namespace turbompc::TG_BUILD
