// Products of small row-major matrices, in register tiles, for the Riccati recursion.
#pragma once

#include "blocks.hpp"

namespace turbompc::TG_BUILD {

// c = first + a' b on Rows rows and Columns Vecs. A Diagonal tile skips its upper triangle.
template <class Team, int Rows, int Columns, bool Diagonal, class Real>
TG_INLINE void product_tile(Block<Real> c, Block<Real> first, Block<Real> a, Block<Real> b,
                            int depth) {
  using Q = Qp<Team>;
  using Vec = typename Team::Vec;
  const auto for_each_entry = [](auto body) {
    TG_UNROLL for (int i = 0; i < Rows; ++i) {
      TG_UNROLL for (int j = 0; j < Columns; ++j) {
        if (!Diagonal || j <= i) body(i, j);
      }
    }
  };
  Vec sum[Rows][Columns] = {};
  if (first.data) for_each_entry([&](int i, int j) { sum[i][j] = Q::vecs(first[i])[j]; });
  const Real *left = a.data, *right = b.data;
  for (int k = 0; k < depth; ++k, left += a.stride, right += b.stride) {
    for_each_entry([&](int i, int j) { sum[i][j] += left[i] * Q::vecs(right)[j]; });
  }
  for_each_entry([&](int i, int j) { Q::vecs(c[i])[j] = sum[i][j]; });
}

// c = first + a' b on rows [top, bottom) and the Vecs before `chunks`; a and b have `depth` rows,
// and a null `first` is zero. With Lower, entries above the diagonal may or may not be written.
template <bool Lower, class Team, class Real>
TG_FN void multiply(const Team& team, Block<Real> c, Block<Real> first, int top, int bottom,
                    int chunks, Block<Real> a, Block<Real> b, int depth) {
  constexpr int kTile = Team::kTileColumns, kSpan = Team::kSpan;
  constexpr bool kSquare = Lower && kSpan == 1 && kTile == kPanel;
  team.for_each(divide_up(bottom - top, kPanel), [&](int row_tile) {
    const int i = top + row_tile * kPanel;
    with_count<kPanel>(bottom - i, [&](auto rows) {
      constexpr int kRows = decltype(rows)::value;
      const auto tile = [&](int j, auto columns, auto diagonal) {
        product_tile<Team, kRows, decltype(columns)::value, decltype(diagonal)::value>(
            c.from(i, j * kSpan), first.data ? first.from(i, j * kSpan) : first, a.from(0, i),
            b.from(0, j * kSpan), depth);
      };
      const int end = kSquare ? i : (Lower ? divide_up(i + kRows, kSpan) : chunks);
      for (int j = 0; j < end; j += kTile) {
        with_count<kTile>(end - j, [&](auto columns) { tile(j, columns, std::false_type{}); });
      }
      if constexpr (kSquare) tile(i, rows, std::true_type{});
    });
  });
}

// out = first + matrix' weights, where the matrix has `rows` rows of `chunks` Vecs.
template <class Team, class Real>
TG_INLINE void combine_rows(const Team& team, Real* out, Real* first, Block<Real> matrix,
                            Real* weights, int rows, int chunks) {
  constexpr int kTile = Team::kProductColumns, kSpan = Team::kSpan;
  team.for_each(divide_up(chunks, kTile), [&](int tile) {
    const int j = tile * kTile * kSpan;
    with_count<kTile>(chunks - tile * kTile, [&](auto columns) {
      product_tile<Team, 1, decltype(columns)::value, false, Real>(
          {out + j, 0}, {first + j, 0}, {weights, 1}, matrix.from(0, j), rows);
    });
  });
}

// out = first + matrix x, with the same shapes. It writes whole Vecs, and adds zero beyond the
// rows.
template <class Team, class Real>
TG_INLINE void multiply_rows(const Team& team, Real* out, const Real* first, Block<Real> matrix,
                             const Real* x, int rows, int chunks) {
  using Q = Qp<Team>;
  using Vec = typename Team::Vec;
  constexpr int kSpan = Team::kSpan, kTile = kSpan > kPanel ? kSpan : kPanel;
  team.for_each(divide_up(rows, kTile), [&](int tile) {
    const int top = tile * kTile;
    with_count<kTile>(rows - top, [&](auto count) {
      constexpr int kRows = decltype(count)::value;
      Vec sum[kTile] = {};
      for (int j = 0; j < chunks; ++j) {
        TG_UNROLL for (int i = 0; i < kRows; ++i) sum[i] +=
            Q::vecs(matrix[top + i])[j] * Q::vecs(x)[j];
      }
      TG_UNROLL for (int i = 0; i < kRows; i += kSpan) {
        *Q::vecs(out + top + i) = *Q::vecs(first + top + i) + team.fold_each(sum + i);
      }
    });
  });
}

}  // namespace turbompc::TG_BUILD
