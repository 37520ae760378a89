// A Team (see workspace.hpp) whose members share one problem, and work on one double at a time.
//
// Members says who they are and where the problem is:
//   rank(), size(), barrier(), sum(v), max(v)    every member gets the same bits from a reduction
//   source(input), target(output)                the caller's arrays
#pragma once

#include <cmath>

#include "interface.hpp"
#include "scalar.hpp"

namespace turbompc::TG_BUILD {

struct Alone {
  static constexpr bool kAlone = true;

  TG_INLINE static int rank() { return 0; }
  TG_INLINE static int size() { return 1; }
  TG_INLINE static void barrier() {}
  TG_INLINE static double sum(double v) { return v; }
  TG_INLINE static double max(double v) { return v; }
};

template <class Crew>
struct OnLane : Crew {
  const Lane* lane;

  TG_INLINE const double* source(int input) const { return lane->in[input]; }
  TG_INLINE double* target(int output) const { return lane->out[output]; }
};

template <class Members>
struct ScalarTeam : Members {
  using Real = double;
  using Vec = double;
  static constexpr int kSpan = 1;
  static constexpr int kTileColumns = 1, kWideTileColumns = 1, kSparseRows = 1;
  static constexpr int kProductColumns = 1;
  static constexpr bool kKeepsWorkspace = false;

  template <class Body>
  TG_INLINE void for_each(int count, Body&& body) const {
    TG_KEEP_LOOP for (int i = this->rank(); i < count; i += this->size()) body(i);
    this->barrier();
  }

  template <class Body>
  TG_INLINE void for_each(int outer, int inner, Body&& body) const {
    if constexpr (Members::kAlone) {
      for (int i = 0; i < outer; ++i) {
        for (int j = 0; j < inner; ++j) body(i, j);
      }
    } else {
      for_each(outer * inner, [&](int index) {
        const int i = static_cast<int>(unsigned(index) / unsigned(inner));
        body(i, index - i * inner);
      });
    }
  }

  template <class Body>
  TG_INLINE void once(Body&& body) const {
    if (this->rank() == 0) body();
  }

  TG_INLINE static bool any(bool condition) { return condition; }
  TG_INLINE static double sqrt(double v) { return ::sqrt(v); }
  TG_INLINE static double fold(double v) { return v; }
  TG_INLINE static double fold_each(const double* v) { return *v; }
  TG_INLINE static int greatest(double v) { return int(v); }
  TG_INLINE static double entry(double v) { return v; }
  TG_INLINE static double without_first(int, double v) { return v; }

  TG_INLINE void mirror(double* a, int stride, int size) const {
    for_each(size, size, [&](int i, int j) {
      if (j < i) a[j * stride + i] = a[i * stride + j];
    });
  }

  TG_INLINE void load(double* to, int /*stride*/, int input, int rows, int columns) const {
    const double* from = this->source(input);
    for_each(rows * columns, [&](int i) { to[i] = from[i]; });
  }

  TG_INLINE void store(int output, const double* from, int /*stride*/, int rows,
                       int columns) const {
    double* to = this->target(output);
    for_each(rows * columns, [&](int i) { to[i] = from[i]; });
  }

  TG_INLINE void record(int output, double place, double value, bool wanted) const {
    if (wanted) once([&] { this->target(output)[int(place)] = value; });
  }

  TG_INLINE double request(Request field) const { return this->source(kRequest)[field]; }

  TG_INLINE void report(InfoEntry field, double value) const {
    once([&] { this->target(kInfo)[field] = value; });
  }
};

}  // namespace turbompc::TG_BUILD
