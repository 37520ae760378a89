// NVRTC has no standard library. This stands in for each of its headers that the solver includes.
#ifndef TG_STANDARD_CUH
#define TG_STANDARD_CUH

namespace std {

using int32_t = int;
using uint32_t = unsigned;
using int64_t = long;
using ptrdiff_t = decltype(static_cast<char*>(nullptr) - static_cast<char*>(nullptr));

template <class T, T Value>
struct integral_constant {
  static constexpr T value = Value;
  __device__ constexpr operator T() const { return Value; }
};

using true_type = integral_constant<bool, true>;
using false_type = integral_constant<bool, false>;

template <class A, class B>
constexpr bool is_same_v = false;
template <class A>
constexpr bool is_same_v<A, A> = true;
template <class T>
constexpr bool is_void_v = is_same_v<T, void>;
template <class T>
constexpr bool is_null_pointer_v = is_same_v<T, decltype(nullptr)>;

template <bool Condition, class A, class B>
struct conditional {
  using type = A;
};
template <class A, class B>
struct conditional<false, A, B> {
  using type = B;
};
template <bool Condition, class A, class B>
using conditional_t = typename conditional<Condition, A, B>::type;

template <class T>
struct numeric_limits;

template <>
struct numeric_limits<double> {
  __device__ static constexpr double infinity() {
    return __builtin_bit_cast(double, 0x7FF0ul << 48);
  }
  __device__ static constexpr double quiet_NaN() {
    return __builtin_bit_cast(double, 0x7FF8ul << 48);
  }
  __device__ static constexpr double epsilon() { return 0x1p-52; }
};

template <>
struct numeric_limits<int> {
  __device__ static constexpr int max() { return 0x7FFFFFFF; }
};

}  // namespace std

#endif
