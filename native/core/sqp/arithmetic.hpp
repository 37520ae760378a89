// Selections and reductions that keep a NaN, as NumPy's do: SQP's verdicts rest on that.
#pragma once

#include "../scalar.hpp"

namespace turbompc::TG_BUILD {

template <class V, class Other>
TG_INLINE V maximum(V a, Other other) {
  const V b = splat<V>(other);
  return b != b ? b : larger(a, b);
}

template <class V, class Other>
TG_INLINE V minimum(V a, Other other) {
  const V b = splat<V>(other);
  return b != b ? b : smaller(a, b);
}

// A running maximum, from zero.
template <class V>
struct Greatest {
  V value{}, undefined{};

  TG_INLINE void add(V v) {
    value = larger(value, v);
    undefined = v != v ? v : undefined;
  }

  template <class Team>
  TG_INLINE V over(const Team& team) const {
    return team.max(value) + team.sum(undefined);
  }
};

template <class V>
TG_INLINE MaskOf<V> everywhere_if(bool condition) {
  return splat<V>(double(condition)) != 0.0;
}

template <class V>
TG_INLINE V one_where(MaskOf<V> mask) {
  return mask ? splat<V>(1.0) : V{};
}

// For a struct that holds nothing but Vs.
template <class V, class Struct>
TG_INLINE void take_where(MaskOf<V> mask, Struct& target, const Struct& source) {
  V* const to = reinterpret_cast<V*>(&target);
  const V* const from = reinterpret_cast<const V*>(&source);
  for (unsigned i = 0; i < sizeof(Struct) / sizeof(V); ++i) to[i] = mask ? from[i] : to[i];
}

// A function of one double, applied to each entry.
template <class V, class Function>
TG_INLINE V each_entry(V v, Function function) {
  if constexpr (std::is_same_v<V, double>) {
    return function(v);
  } else {
    for (unsigned k = 0; k < sizeof(V) / sizeof(double); ++k) v[k] = function(v[k]);
    return v;
  }
}

}  // namespace turbompc::TG_BUILD
