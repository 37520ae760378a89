// The two ways in which one CPU thread is a Team (see core/workspace.hpp).
#pragma once

#include "../core/interface.hpp"
#include "simd.hpp"

namespace turbompc::TG_BUILD {

struct OneThread {
  using Vec = Pack;
  static constexpr int kTileColumns = kRegisters == 32 ? 4 : 2;
  static constexpr int kWideTileColumns = kRegisters == 32 ? 4 : 3;  // where there are no weights
  static constexpr int kProductColumns = 6;
  static constexpr int kSparseRows = kRegisters == 32 ? 8 : 4;

  static constexpr bool kAlone = true, kKeepsWorkspace = true;

  bool* holds_factor;  // whether an earlier solve has left Cholesky's there, and then Riccati's

  template <class Body>
  TG_INLINE static void for_each(int count, Body&& body) {
    for (int i = 0; i < count; ++i) body(i);
  }

  template <class Body>
  TG_INLINE static void for_each(int outer, int inner, Body&& body) {
    for (int i = 0; i < outer; ++i) {
      for (int j = 0; j < inner; ++j) body(i, j);
    }
  }

  template <class Body>
  TG_INLINE static void once(Body&& body) {
    body();
  }

  TG_INLINE static void barrier() {}
  TG_INLINE static bool any(PackMask mask) { return any_lane(mask); }
  TG_INLINE static int greatest(Pack v) {
    return int(reduce(v, [](Pack a, Pack b) { return larger(a, b); })[0]);
  }
  TG_INLINE static Pack sqrt(Pack v) { return square_root(v); }
  TG_INLINE static double sqrt(double v) { return __builtin_sqrt(v); }
};

// SIMD across problems. Lanes beyond `count` repeat the last problem. Neither they, nor
// one whose outputs are null, are stored.
struct AcrossProblems : OneThread {
  using Real = Pack;
  static constexpr int kSpan = 1;

  const Lane* lanes;
  int count;

  TG_INLINE static Pack sum(Pack v) { return v; }
  TG_INLINE static Pack max(Pack v) { return v; }
  TG_INLINE static Pack fold(Pack v) { return v; }
  TG_INLINE static Pack fold_each(const Pack* v) { return *v; }
  TG_INLINE static Pack entry(Pack v) { return v; }
  TG_INLINE static Pack without_first(int, Pack v) { return v; }

  static AcrossProblems on(OneThread thread, const Lane* lanes) { return {thread, lanes, kWidth}; }

  const Lane& lane(int k) const { return lanes[k < count ? k : count - 1]; }

  TG_INLINE static void mirror(Pack* a, int stride, int size) {
    for (int i = 1; i < size; ++i) {
      for (int j = 0; j < i; ++j) a[j * stride + i] = a[i * stride + j];
    }
  }

  void load(Pack* target, int /*stride*/, int input, int rows, int columns) const {
    const double* sources[kWidth];
    for (int k = 0; k < kWidth; ++k) sources[k] = lane(k).in[input];
    interleave(target, sources, std::ptrdiff_t{rows} * columns);
  }

  void store(int output, const Pack* source, int /*stride*/, int rows, int columns) const {
    double* targets[kWidth];
    for (int k = 0; k < kWidth; ++k) targets[k] = k < count ? lanes[k].out[output] : nullptr;
    deinterleave(targets, source, std::ptrdiff_t{rows} * columns);
  }

  void record(int output, Pack place, Pack value, PackMask which) const {
    for (int k = 0; k < count; ++k) {
      if (which[k]) lanes[k].out[output][static_cast<std::ptrdiff_t>(place[k])] = value[k];
    }
  }

  void report(InfoEntry field, Pack value) const {
    for (int k = 0; k < count; ++k) lanes[k].out[kInfo][field] = value[k];
  }
};

// SIMD along the rows of one problem's blocks.
struct WithinBlocks : OneThread {
  using Real = double;
  static constexpr int kSpan = kWidth;

  const Lane* lane;

  static WithinBlocks on(OneThread thread, const Lane* lane) { return {thread, lane}; }

  TG_INLINE static Pack sum(Pack v) {
    return reduce(v, [](Pack a, Pack b) { return a + b; });
  }
  TG_INLINE static Pack max(Pack v) {
    return reduce(v, [](Pack a, Pack b) { return larger(a, b); });
  }
  TG_INLINE static double fold(Pack v) { return sum(v)[0]; }
  TG_INLINE static Pack fold_each(const Pack* v) { return sum_of_each(v); }
  TG_INLINE static double entry(Pack v) { return v[0]; }
  TG_INLINE static Pack without_first(int count, Pack v) {
    return positions(Indices{}) < double(count) ? Pack{} : v;
  }

  // In whole Vecs, so that the loads which follow need not wait for single entries.
  static void mirror(double* a, int stride, int size) {
    const auto at = [&](int row, int column) -> Pack& {
      return *reinterpret_cast<Pack*>(a + row * stride + column);
    };
    for (int i = 0; i < size; i += kWidth) {
      for (int j = 0; j <= i; j += kWidth) {
        Pack square[kWidth];
        TG_UNROLL for (int k = 0; k < kWidth; ++k) square[k] = i + k < size ? at(i + k, j) : Pack{};
        transpose(square);
        TG_UNROLL for (int k = 0; k < kWidth; ++k) {
          if (j + k >= size) break;
          const PackMask above = positions(Indices{}) > double(k);
          at(j + k, i) = j < i ? square[k] : (above ? square[k] : at(j + k, i));
        }
      }
    }
  }

  void load(double* target, int stride, int input, int rows, int columns) const {
    const double* source = lane->in[input];
    const double* const end = source + std::ptrdiff_t{rows} * columns;
    const int whole = columns / kWidth * kWidth;
    const bool padded = stride > columns;
    for (int i = 0; i < rows; ++i, source += columns, target += stride) {
      int j = 0;
      for (; j < whole; j += kWidth) store_unaligned(target + j, load_unaligned(source + j));
      if (padded && end - (source + j) >= kWidth) {
        const PackMask inside = positions(Indices{}) < double(columns - j);
        store_unaligned(target + j, inside ? load_unaligned(source + j) : Pack{});
        continue;
      }
      for (; j < stride; ++j) target[j] = j < columns ? source[j] : 0.0;
    }
  }

  void store(int output, const double* source, int stride, int rows, int columns) const {
    double* target = lane->out[output];
    for (int i = 0; i < rows; ++i, source += stride, target += columns) {
      for (int j = 0; j < columns; ++j) target[j] = source[j];
    }
  }

  void record(int output, Pack place, Pack value, PackMask which) const {
    if (which[0]) lane->out[output][static_cast<std::ptrdiff_t>(place[0])] = value[0];
  }

  void report(InfoEntry field, Pack value) const { lane->out[kInfo][field] = value[0]; }
};

}  // namespace turbompc::TG_BUILD
