// Elementary functions of a whole vector, to a few units in the last place. Each reduces its
// argument and sums a Taylor series. Lanes outside the range where that is accurate go to libm.
#pragma once

#include <limits>

#include "../programs.hpp"
#include "../simd.hpp"

namespace turbompc::TG_BUILD {

constexpr double kRounder = 0x1.8p52;  // adding it rounds to an integer, kept in the low bits
constexpr double kPi = 0x1.921fb54442d18p1;
// ln 2 in two pieces. The first is short, so that its product with an exponent is exact.
constexpr double kLogTwo[] = {0x1.62e42feep-1, 0x1.a39ef35793c76p-33};

constexpr double factorial(int n) { return n < 2 ? 1.0 : n * factorial(n - 1); }

// The sum of coefficient(k) x^k for k < Terms, as two chains that the processor can overlap.
template <int Terms, class Coefficient>
TG_INLINE Pack series(Pack x, Coefficient coefficient) {
  static_assert(Terms % 2 == 0);
  constexpr auto table = [](Coefficient of) {
    struct {
      double at[Terms];
    } values{};
    for (int k = 0; k < Terms; ++k) values.at[k] = of(k);
    return values;
  }(coefficient);
  const Pack squared = x * x;
  Pack even = splat<Pack>(table.at[Terms - 2]), odd = splat<Pack>(table.at[Terms - 1]);
  TG_UNROLL for (int k = Terms - 4; k >= 0; k -= 2) {
    even = even * squared + table.at[k];
    odd = odd * squared + table.at[k + 1];
  }
  return even + odd * x;
}

template <class Function>
TG_INLINE Pack except_where(PackMask unusual, Pack result, Function of_lane) {
  if (any_lane(unusual)) {
    for (int k = 0; k < kWidth; ++k) {
      if (unusual[k]) result[k] = of_lane(k);
    }
  }
  return result;
}

TG_INLINE Pack with_sign_of(Pack sign, Pack size) {
  const PackMask bit = bit_cast<PackMask>(sign) & std::numeric_limits<std::int64_t>::min();
  return bit_cast<Pack>(bit_cast<PackMask>(size) | bit);
}

TG_INLINE void sine_and_cosine(Pack x, Pack& sine, Pack& cosine) {
  // pi/2 in pieces of at most 33 bits, so that their products with the quadrant are exact.
  constexpr double kHalfPi[] = {0x1.921fb544p0, 0x1.0b4611a6p-34, 0x1.3198a2e037073p-69};
  const Pack rounded = x * (2 / kPi) + kRounder, turns = rounded - kRounder;
  const PackMask quadrant = bit_cast<PackMask>(rounded), unusual = absolute(x) > 1e5;
  const Pack r = x - turns * kHalfPi[0] - turns * kHalfPi[1] - turns * kHalfPi[2], t = -r * r;
  const Pack s = r * (1.0 + t * series<8>(t, [](int k) { return 1 / factorial(2 * k + 3); }));
  const Pack c = 1.0 + t * series<8>(t, [](int k) { return 1 / factorial(2 * k + 2); });
  const PackMask odd = (quadrant & 1) != 0;
  const auto signed_by = [](PackMask turn, Pack v) {
    return bit_cast<Pack>(bit_cast<PackMask>(v) ^ ((turn & 2) << 62));
  };
  const auto sin_of = [&](int k) { return __builtin_sin(x[k]); };
  const auto cos_of = [&](int k) { return __builtin_cos(x[k]); };
  sine = except_where(unusual, signed_by(quadrant, odd ? c : s), sin_of);
  cosine = except_where(unusual, signed_by(quadrant + 1, odd ? s : c), cos_of);
}

// e^x = power (1 + rest), for |x| < 708.
TG_INLINE void split_exponential(Pack x, Pack& power, Pack& rest) {
  const Pack rounded = x * 0x1.71547652b82fep0 + kRounder, n = rounded - kRounder;
  const Pack r = x - n * kLogTwo[0] - n * kLogTwo[1];
  power = bit_cast<Pack>(((bit_cast<PackMask>(rounded) + 1023) & 0x7FF) << 52);
  rest = r + r * r * series<12>(r, [](int k) { return 1 / factorial(k + 2); });
}

TG_INLINE Pack exponential(Pack x) {
  Pack power, rest;
  split_exponential(x, power, rest);
  const Pack far = x > 0.0 ? splat<Pack>(kInfinity) : Pack{};
  const PackMask outside = absolute(x) >= 708.0;
  return except_where(outside & (absolute(x) < 746.0), outside ? far : power + power * rest,
                      [&](int k) { return __builtin_exp(x[k]); });
}

TG_INLINE Pack hyperbolic_tangent(Pack x) {
  Pack power, rest;
  split_exponential(2.0 * smaller(absolute(x), 20.0), power, rest);
  const Pack less_one = power * rest + (power - 1.0);
  return with_sign_of(x, less_one / (less_one + 2.0));
}

TG_INLINE PackMask is_positive_and_normal(Pack x) { return (x >= 0x1p-1022) & (x < 0x1p1023); }

// For x = 2^n m with m near 1, log m = 2 artanh((m - 1) / (m + 1)).
TG_INLINE Pack normal_logarithm(Pack x) {
  constexpr std::int64_t kOne = 0x3FF0000000000000, kRootOfHalf = 0x3FE6A09E667F3BCD;
  const Pack stretched = bit_cast<Pack>(bit_cast<PackMask>(x) + (kOne - kRootOfHalf));
  const PackMask exponent = bit_cast<PackMask>(stretched) & 0x7FF0000000000000;
  const Pack m = bit_cast<Pack>(bit_cast<PackMask>(x) - exponent + kOne);
  const Pack n =
      bit_cast<Pack>((exponent >> 52) + bit_cast<std::int64_t>(kRounder)) - kRounder - 1023.0;
  const Pack f = m - 1.0, s = f / (m + 1.0), t = s * s;
  const Pack tail = t * series<10>(t, [](int k) { return 2.0 / (2 * k + 3); });
  return n * kLogTwo[0] + (f + (n * kLogTwo[1] - s * (f - tail)));
}

TG_INLINE Pack logarithm(Pack x) {
  const PackMask usual = is_positive_and_normal(x);
  return except_where(~usual, normal_logarithm(usual ? x : splat<Pack>(1.0)),
                      [&](int k) { return __builtin_log(x[k]); });
}

TG_INLINE Pack logarithm_of_one_plus(Pack x) {
  const PackMask usual = is_positive_and_normal(1.0 + x);
  const Pack sum = usual ? 1.0 + x : splat<Pack>(1.0);
  const Pack result = normal_logarithm(sum) + (x - (sum - 1.0)) / sum;
  return except_where(~usual, x == 0.0 ? x : result, [&](int k) { return __builtin_log1p(x[k]); });
}

// The angle of (x, y) in the first quadrant. It is turned by pi/4 or pi/2 to within pi/8 of zero.
TG_INLINE Pack acute_angle(Pack y, Pack x) {
  constexpr double kEighth = 0.41421356237309503;  // tan(pi/8)
  const PackMask steep = kEighth * y > x, middling = y > kEighth * x;
  const Pack r = (steep ? -x : (middling ? y - x : y)) / (steep ? y : (middling ? y + x : x));
  const Pack turn = steep ? splat<Pack>(kPi / 2) : (middling ? splat<Pack>(kPi / 4) : Pack{});
  const Pack t = -r * r;
  return turn + (r + r * t * series<20>(t, [](int k) { return 1.0 / (2 * k + 3); }));
}

TG_INLINE Pack arctangent(Pack x) {
  return with_sign_of(x, acute_angle(absolute(x), splat<Pack>(1.0)));
}

TG_INLINE Pack arctangent(Pack y, Pack x) {
  const Pack acute = acute_angle(absolute(y), absolute(x)), size = absolute(x) + absolute(y);
  return except_where(~((size > 1e-290) & (size < 1e300)),
                      with_sign_of(y, x < 0.0 ? kPi - acute : acute),
                      [&](int k) { return __builtin_atan2(y[k], x[k]); });
}

// `second` is an operand, or for sin_cos the second result.
TG_INLINE void apply_function(Operation operation, Pack& result, Pack a, Pack& second) {
#define TG_VECTOR(name, expression) \
  case Operation::name:             \
    result = expression;            \
    break;
#define TG_SCALAR(name, ...)                                               \
  case Operation::name:                                                    \
    for (int k = 0; k < kWidth; ++k) a[k] = __builtin_##name(__VA_ARGS__); \
    result = a;                                                            \
    break;
#define TG_LIBM(name) TG_SCALAR(name, a[k])
  switch (operation) {
    case Operation::sin_cos:
      sine_and_cosine(a, result, second);
      break;
    case Operation::tan:
      sine_and_cosine(a, result, a);
      result /= a;
      break;
      TG_VECTOR(exp, exponential(a))
      TG_VECTOR(logistic, 1.0 / (1.0 + exponential(-a)))
      TG_VECTOR(tanh, hyperbolic_tangent(a))
      TG_VECTOR(log, logarithm(a))
      TG_VECTOR(log1p, logarithm_of_one_plus(a))
      TG_VECTOR(atan, arctangent(a))
      TG_VECTOR(atan2, arctangent(a, second))
      TG_VECTOR(bit_and,
                bit_cast<Pack>(bit_cast<PackMask>(a) & __builtin_convertvector(second, PackMask)))
      TG_SCALAR(pow, a[k], second[k])
      TG_SCALAR(fmod, a[k], second[k])
      TG_LIBM_OPERATIONS(TG_LIBM)
  }
#undef TG_LIBM
#undef TG_SCALAR
#undef TG_VECTOR
}

}  // namespace turbompc::TG_BUILD
