// Runs a formula (see programs.hpp) on one problem's arrays. A register holds a whole array, or one
// number repeated over a vector.
#pragma once

#include "operations.hpp"

namespace turbompc::TG_BUILD {

struct ArrayOrNumber {
  const double* data;
  int step;

  TG_INLINE Pack operator[](int i) const { return load_unaligned(data + i * step); }
};

inline Pack reduce_array(Operation operation, ArrayOrNumber array, int size) {
  const int whole = size / kWidth;
  const bool sum = operation == Operation::sum;
  const Pack neutral = splat<Pack>(sum ? 0.0 : -kInfinity);
  Pack total = positions(Indices{}) < double(size % kWidth) ? array[whole] : neutral;
  if (sum) {
    Pack other{};
    int i = 0;
    for (; i + 1 < whole; i += 2) total += array[i], other += array[i + 1];
    if (i < whole) total += array[i];
    return reduce(total + other, [](Pack a, Pack b) { return a + b; });
  }
  // 0 is greater than -0, which larger() does not know.
  const auto is_plus_zero = [](Pack v) { return bit_cast<BitsOf<Pack>>(v) == 0; };
  PackMask undefined = total != total, plus_zero = is_plus_zero(total);
  for (int i = 0; i < whole; ++i) {
    total = larger(total, array[i]);
    undefined |= array[i] != array[i];
    plus_zero |= is_plus_zero(array[i]);
  }
  total = reduce(total, [](Pack a, Pack b) { return larger(a, b); });
  if (total[0] == 0.0 && any_lane(plus_zero)) total = Pack{};
  return any_lane(undefined) ? splat<Pack>(kNan) : total;
}

// Returns where the entries are. Reals stay in place if their buffer has a vector to spare.
inline const double* load_array(Pack* target, const FormulaArray& array) {
  if (array.type == Element::kReal && array.size > 1) {
    const double* given = static_cast<const double*>(array.data);
    if (static_cast<const double*>(array.end) - given >= array.size + kWidth) return given;
  }
  double* entries = reinterpret_cast<double*>(target);
  target[array.size / kWidth] = Pack{};
  if (array.type == Element::kReal) {
    memcpy(entries, array.data, array.size * sizeof(double));
  } else {
    for (int i = 0; i < array.size; ++i) {
      entries[i] = array.type == Element::kFlag ? static_cast<const bool*>(array.data)[i]
                                                : static_cast<const std::int64_t*>(array.data)[i];
    }
  }
  if (array.size == 1) *target = splat<Pack>(entries[0]);
  return entries;
}

inline void store_array(const FormulaArray& array, const double* entries, bool whole) {
  const auto convert = [&](auto* target) {
    using Target = std::remove_pointer_t<decltype(target)>;
    for (int i = 0; i < array.size; ++i) target[i] = static_cast<Target>(entries[whole ? i : 0]);
  };
  if (array.type == Element::kFlag) return convert(static_cast<bool*>(array.data));
  if (array.type == Element::kInteger) return convert(static_cast<std::int64_t*>(array.data));
  if (!whole) return convert(static_cast<double*>(array.data));
  memcpy(array.data, entries, array.size * sizeof(double));
}

inline void run_formula(const Formula& formula, const FormulaArray* inputs,
                        const FormulaArray* outputs, void* workspace) {
  const std::ptrdiff_t stride = formula.register_size / kWidth;
  const auto at = [&](int number) { return static_cast<Pack*>(workspace) + number * stride; };
  const double** const held = reinterpret_cast<const double**>(at(formula.registers));
  for (int i = 0; i < formula.registers; ++i) held[i] = reinterpret_cast<const double*>(at(i));
  const std::int32_t* cursor = formula.program;
  const auto for_each_entry = [&](int words, auto&& body) {
    const std::int32_t* const end = cursor + 1 + *cursor;
    for (++cursor; cursor != end; cursor += words) body(cursor);
  };
  using Words = const std::int32_t*;
  for_each_entry(2, [&](Words word) { *at(word[0]) = splat<Pack>(formula.constants[word[1]]); });
  for_each_entry(2, [&](Words word) { held[word[0]] = load_array(at(word[0]), inputs[word[1]]); });
  for_each_entry(7, [&](Words word) {
    const auto operation = static_cast<Operation>(word[0]);
    const int size = word[5], whole = word[6];
    if (operation == Operation::sum || operation == Operation::greatest) {
      *at(word[1]) = reduce_array(operation, {held[word[2]], kWidth}, size);
      return;
    }
    // A number is copied, because the result may take over its register.
    Pack numbers[3];
    const auto operand = [&](int k) {
      if (whole >> k & 1) return ArrayOrNumber{held[word[2 + k]], kWidth};
      numbers[k] = *at(word[2 + k]);
      return ArrayOrNumber{reinterpret_cast<const double*>(numbers + k), 0};
    };
    apply(operation, divide_up(size, kWidth), at(word[1]), operand(0), operand(1), operand(2));
  });
  for_each_entry(3, [&](Words word) { store_array(outputs[word[1]], held[word[0]], word[2]); });
}

}  // namespace turbompc::TG_BUILD
