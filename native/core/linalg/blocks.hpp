// Dense kernels on row-major blocks, in register tiles. Rows are whole Vecs, so one kernel runs
// SIMD across problems or SIMD along a row, as the Team chooses.
#pragma once

#include "../workspace.hpp"

namespace turbompc::TG_BUILD {

template <class Real>
struct Block {
  Real* data;
  int stride;

  TG_INLINE Real* operator[](int row) const { return data + row * stride; }
  TG_INLINE Block from(int row, int column) const { return {(*this)[row] + column, stride}; }
};

enum class Sign { kAdd, kSubtract };

// c += or -= a' diag(w) b on Rows rows and Columns Vecs. A Diagonal tile skips its lower triangle.
template <class Team, Sign sign, int Rows, int Columns, bool Diagonal, class Real>
TG_INLINE void update_tile(Block<Real> c, Block<Real> a, const Real* w, Block<Real> b, int depth) {
  using Q = Qp<Team>;
  typename Team::Vec sum[Rows][Columns];
  TG_UNROLL for (int i = 0; i < Rows; ++i) {
    TG_UNROLL for (int j = Diagonal ? i : 0; j < Columns; ++j) sum[i][j] = Q::vecs(c[i])[j];
  }
  for (int k = 0; k < depth; ++k) {
    typename Team::Vec weighted[Columns];
    TG_UNROLL for (int j = 0; j < Columns; ++j) weighted[j] = w[k] * Q::vecs(b[k])[j];
    TG_UNROLL for (int i = 0; i < Rows; ++i) {
      TG_UNROLL for (int j = Diagonal ? i : 0; j < Columns; ++j) {
        const auto term = a[k][i] * weighted[j];
        sum[i][j] = sign == Sign::kAdd ? sum[i][j] + term : sum[i][j] - term;
      }
    }
  }
  TG_UNROLL for (int i = 0; i < Rows; ++i) {
    TG_UNROLL for (int j = Diagonal ? i : 0; j < Columns; ++j) Q::vecs(c[i])[j] = sum[i][j];
  }
}

enum class Part { kWhole, kUpper };

// c += or -= a' diag(w) b on rows [first, last) and the Vecs before `chunks`; a and b have `depth`
// rows. With kUpper, entries below the diagonal may or may not be updated.
template <Sign sign, Part part, class Team, class Real>
TG_FN void update_block(const Team& team, Block<Real> c, int first, int last, int chunks,
                        Block<Real> a, const Real* w, Block<Real> b, int depth) {
  constexpr int kTile = Team::kTileColumns;
  constexpr bool kSquare = part == Part::kUpper && Team::kSpan == 1 && kTile == kPanel;
  const int skipped = part == Part::kUpper ? first / Team::kSpan : 0;
  const int row_tiles = divide_up(last - first, kPanel);
  team.for_each(row_tiles, divide_up(chunks - skipped, kTile), [&](int row_tile, int tile) {
    const int i = first + row_tile * kPanel;
    const int j = (part == Part::kUpper ? i / Team::kSpan : 0) + tile * kTile;
    if (j >= chunks) return;
    const Block<Real> target = c.from(i, j * Team::kSpan);
    const Block<Real> left = a.from(0, i), right = b.from(0, j * Team::kSpan);
    with_count<kPanel>(last - i, [&](auto rows) {
      with_count<kTile>(chunks - j, [&](auto columns) {
        constexpr int kRows = decltype(rows)::value, kColumns = decltype(columns)::value;
        if (kSquare && tile == 0) {
          update_tile<Team, sign, kRows, kColumns, kSquare>(target, left, w, right, depth);
        } else {
          update_tile<Team, sign, kRows, kColumns, false>(target, left, w, right, depth);
        }
      });
    });
  });
}

// What a product does to the entries of both its factors. With Absolute it gives the size of the
// terms that the plain product adds up.
struct AsIs {
  template <class V>
  TG_INLINE V operator()(V v) const {
    return v;
  }
};

struct Absolute {
  template <class V>
  TG_INLINE V operator()(V v) const {
    return absolute(v);
  }
};

// out_t += matrix(t) x_t for t < stages, where a matrix has `rows` rows of `chunks` Vecs.
template <class Team, class Real, class Matrix, class Entry = AsIs>
TG_FN void add_products(const Team& team, Block<Real> out, Matrix matrix, Block<Real> x, int stages,
                        int rows, int chunks, Entry entry = {}) {
  using Q = Qp<Team>;
  team.for_each(stages, divide_up(rows, kPanel), [&](int t, int tile) {
    const int first = tile * kPanel;
    const auto* block = Q::vecs(matrix(t)) + first * chunks;
    with_count<kPanel>(rows - first, [&](auto count) {
      constexpr int kRows = decltype(count)::value;
      typename Team::Vec sum[kRows] = {};
      for (int j = 0; j < chunks; ++j) {
        TG_UNROLL for (int i = 0; i < kRows; ++i) sum[i] +=
            entry(block[i * chunks + j]) * entry(Q::vecs(x[t])[j]);
      }
      TG_UNROLL for (int i = 0; i < kRows; ++i) out[t][first + i] += team.fold(sum[i]);
    });
  });
}

// out_t += matrix(t)' y_t, with the same shapes.
template <class Team, class Real, class Matrix, class Entry = AsIs>
TG_FN void add_transposed_products(const Team& team, Block<Real> out, Matrix matrix, Block<Real> y,
                                   int stages, int rows, int chunks, Entry entry = {}) {
  using Q = Qp<Team>;
  constexpr int kTile = Team::kProductColumns;
  if (rows == 0) return;
  team.for_each(stages, divide_up(chunks, kTile), [&](int t, int tile) {
    const auto* block = Q::vecs(matrix(t)) + tile * kTile;
    auto* target = Q::vecs(out[t]) + tile * kTile;
    with_count<kTile>(chunks - tile * kTile, [&](auto count) {
      constexpr int kColumns = decltype(count)::value;
      typename Team::Vec sum[kColumns];
      TG_UNROLL for (int j = 0; j < kColumns; ++j) sum[j] = target[j];
      for (int i = 0; i < rows; ++i) {
        TG_UNROLL for (int j = 0; j < kColumns; ++j) sum[j] +=
            entry(y[t][i]) * entry(block[i * chunks + j]);
      }
      TG_UNROLL for (int j = 0; j < kColumns; ++j) target[j] = sum[j];
    });
  });
}

template <class Team>
TG_FN void fill(const Team& team, typename Team::Real* vector, int count, double value) {
  team.for_each(count,
                [&](int i) { Qp<Team>::vecs(vector)[i] = splat<typename Team::Vec>(value); });
}

template <class Team, class Real>
TG_FN void copy(const Team& team, Real* target, const Real* source, int count) {
  team.for_each(count, [&](int i) { Qp<Team>::vecs(target)[i] = Qp<Team>::vecs(source)[i]; });
}

}  // namespace turbompc::TG_BUILD
