// Products of small row-major matrices, in register tiles, for the Riccati recursion.
#pragma once

#include "blocks.hpp"

namespace turbompc::TG_BUILD {

// The last two tiles share what is left, since a narrow one would wait on its own sums.
template <int Most>
TG_INLINE int next_tile(int left) {
  return left <= Most ? left : (left < 2 * Most ? (left + 1) / 2 : Most);
}

struct ListedRows {
  const std::int32_t *begin, *end;  // of their offsets, which a and b share
};

// c = first + a' b on Rows rows and Columns Vecs. A Diagonal tile skips its upper triangle.
template <class Team, int Rows, int Columns, bool Diagonal, class Real, class Depth>
TG_INLINE void product_tile(Block<Real> c, Block<Real> first, Block<Real> a, Block<Real> b,
                            Depth depth) {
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
  const auto add = [&](const Real* left, const Real* right) {
    for_each_entry([&](int i, int j) { sum[i][j] += left[i] * Q::vecs(right)[j]; });
  };
  if constexpr (std::is_same_v<Depth, ListedRows>) {
    for (const std::int32_t* k = depth.begin; k != depth.end; ++k) add(a.data + *k, b.data + *k);
  } else {
    const Real *left = a.data, *right = b.data;
    for (int k = 0; k < depth; ++k, left += a.stride, right += b.stride) add(left, right);
  }
  for_each_entry([&](int i, int j) { Q::vecs(c[i])[j] = sum[i][j]; });
}

// A part of a block: rows [top, bottom), and Vecs [left, right).
struct Window {
  int top, bottom, left, right;
};

// c = first + a' b in a window; a and b have `depth` rows, and a null `first` is zero. With Lower,
// entries above the diagonal may or may not be written.
template <bool Lower, class Team, class Real>
TG_FN void multiply(const Team& team, Block<Real> c, Block<Real> first, Window window,
                    Block<Real> a, Block<Real> b, int depth) {
  constexpr int kTile = Team::kWideTileColumns, kSpan = Team::kSpan;
  constexpr bool kSquare = Lower && kSpan == 1 && kTile == kPanel;
  const int height = window.bottom - window.top, tiles = divide_up(height, kPanel);
  // Some tiles give up a row, so that the last is not left with few. A triangle's keep to its Vecs.
  const int missing = tiles * kPanel - height;
  const int shorter = Lower || missing > tiles ? 0 : missing;
  team.for_each(tiles, [&](int row_tile) {
    const int i = window.top + row_tile * kPanel - (row_tile < shorter ? row_tile : shorter);
    with_count<kPanel>(row_tile < shorter ? kPanel - 1 : window.bottom - i, [&](auto rows) {
      constexpr int kRows = decltype(rows)::value;
      const auto tile = [&](int j, auto columns, auto diagonal) {
        product_tile<Team, kRows, decltype(columns)::value, decltype(diagonal)::value>(
            c.from(i, j * kSpan), first.data ? first.from(i, j * kSpan) : first, a.from(0, i),
            b.from(0, j * kSpan), depth);
      };
      const int end = kSquare ? i : (Lower ? divide_up(i + kRows, kSpan) : window.right);
      for (int j = window.left, size; j < end; j += size) {
        size = next_tile<kTile>(end - j);
        with_count<kTile>(size, [&](auto columns) { tile(j, columns, std::false_type{}); });
      }
      if constexpr (kSquare) tile(i, rows, std::true_type{});
    });
  });
}

// The same product without b's zeros. It needs a Vec to be one entry, and starts at the first of
// the pattern's columns that reaches into the window.
template <bool Lower, class Team, class Real>
TG_FN void multiply(const Team& team, Block<Real> c, Block<Real> first, Window window,
                    Block<Real> a, Block<Real> b, Nonzeros pattern) {
  constexpr int kTile = Team::kSparseRows;
  const int skipped = window.left / kSparseColumns;
  team.for_each(divide_up(window.right, kSparseColumns) - skipped, [&](int offset) {
    const int list = skipped + offset, j = list * kSparseColumns;
    const ListedRows listed{pattern.begin(list), pattern.begin(list + 1)};
    with_count<kSparseColumns>(window.right - j, [&](auto columns) {
      constexpr int kColumns = decltype(columns)::value;
      const auto tile = [&](int i, auto rows, auto diagonal) {
        product_tile<Team, decltype(rows)::value, kColumns, decltype(diagonal)::value>(
            c.from(i, j), first.data ? first.from(i, j) : first, a.from(0, i), b.from(0, j),
            listed);
      };
      const bool diagonal = Lower && j >= window.top;
      if (diagonal) tile(j, columns, std::true_type{});
      for (int i = diagonal ? j + kColumns : window.top, size; i < window.bottom; i += size) {
        size = next_tile<kTile>(window.bottom - i);
        with_count<kTile>(size, [&](auto rows) { tile(i, rows, std::false_type{}); });
      }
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
