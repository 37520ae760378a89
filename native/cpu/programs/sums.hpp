// Runs a sum over stages (see programs.hpp), on a vector of (problem, stage) points at a time.
#pragma once

#include "elementary.hpp"

namespace turbompc::TG_BUILD {

// Lanes beyond `count` repeat the last point.
struct Points {
  int problem[kWidth], position[kWidth], stage[kWidth];
  int count;
  bool in_a_row;  // they are kWidth consecutive stages of one problem, and only lane 0 is set

  // `arrays[problem * stride]` is a problem's array.
  template <class Real>
  TG_INLINE void find_rows(Real** rows, Real* const* arrays, int stride, StagedArray array,
                           int shift) const {
    const auto row = [&](int lane, int ahead) {
      const int number = ahead + (shift == kByPosition ? position[lane] : stage[lane] + shift);
      return std::ptrdiff_t{number < array.rows ? number : array.rows - 1} * array.size;
    };
    if (in_a_row) {
      Real* const first = arrays[problem[0] * stride];
      TG_UNROLL for (int k = 0; k < kWidth; ++k) rows[k] = first + row(0, k);
    } else {
      TG_UNROLL for (int k = 0; k < kWidth; ++k) rows[k] = arrays[problem[k] * stride] + row(k, 0);
    }
  }
};

template <int... Lane>
TG_INLINE Pack gather(const double* const* rows, int element, std::integer_sequence<int, Lane...>) {
  return Pack{rows[Lane][element]...};
}

// slots[pair[0]][k] = rows[k][pair[1]], for pairs in the order of their elements.
TG_INLINE void load_entries(Pack* slots, const double* const* rows, Words pairs) {
  for (const std::int32_t* pair = pairs.begin; pair != pairs.end;) {
    if (pairs.end - pair >= 2 * kWidth && pair[2 * kWidth - 1] - pair[1] == kWidth - 1) {
      Pack square[kWidth];
      TG_UNROLL for (int k = 0; k < kWidth; ++k) square[k] = load_unaligned(rows[k] + pair[1]);
      transpose(square);
      TG_UNROLL for (int k = 0; k < kWidth; ++k) slots[pair[2 * k]] = square[k];
      pair += 2 * kWidth;
    } else {
      slots[pair[0]] = gather(rows, pair[1], Indices{});
      pair += 2;
    }
  }
}

// rows[k][i] takes or gains slots[list[i]][k].
template <bool Add, class Lanes>
TG_INLINE void store_rows(double* const* rows, const Pack* slots, Words list, Lanes lanes) {
  const auto store_square = [&](int first) {
    Pack square[kWidth];
    int any = 0;
    TG_UNROLL for (int k = 0; k < kWidth; ++k) any |= list.begin[first + k];
    if (Add && !any) return;
    TG_UNROLL for (int k = 0; k < kWidth; ++k) square[k] = slots[list.begin[first + k]];
    if (any) transpose(square);
    TG_UNROLL for (int k = 0; k < kWidth; ++k) {
      double* const target = rows[k] + first;
      if (k < lanes) store_unaligned(target, Add ? load_unaligned(target) + square[k] : square[k]);
    }
  };
  int i = 0;
  for (; i + kWidth <= list.size(); i += kWidth) store_square(i);
  for (; i < list.size(); ++i) {
    const double* const value = reinterpret_cast<const double*>(slots + list.begin[i]);
    TG_UNROLL for (int k = 0; k < kWidth; ++k) {
      if (k < lanes) rows[k][i] = Add ? rows[k][i] + value[k] : value[k];
    }
  }
}

template <class Lanes>
TG_INLINE void add_entries(double* const* rows, const Pack* slots, Words pairs, Lanes lanes) {
  for (const std::int32_t* pair = pairs.begin; pair != pairs.end; pair += 2) {
    const double* const value = reinterpret_cast<const double*>(slots + pair[0]);
    const int element = pair[1];
    TG_UNROLL for (int k = 0; k < kWidth; ++k) {
      if (k < lanes) rows[k][element] += value[k];
    }
  }
}

// Two entries may meet, so the lanes take turns: a sum then has one order wherever they begin.
inline void add_at_indices(double* const* rows, const Pack* slots, Words triples, int lanes) {
  for (int k = 0; k < lanes; ++k) {
    for (const std::int32_t* word = triples.begin; word != triples.end; word += 3) {
      rows[k][word[1] + static_cast<std::ptrdiff_t>(slots[word[2]][k])] += slots[word[0]][k];
    }
  }
}

inline void load_constants(const SumTerm& term, const double* constants, Pack* slots) {
  slots[0] = Pack{};
  for (const std::int32_t* word = term.constants.begin; word != term.constants.end; word += 2) {
    slots[word[0]] = splat<Pack>(constants[word[1]]);
  }
}

inline void compute(const SumTerm& term, Pack* slots, const double* const* tables) {
  for (const std::int32_t* word = term.steps.begin; word != term.steps.end; word += 4) {
    if (word[0] == kGenerated) {
      term.pieces[word[1]](slots, tables);
    } else {
      apply_function(Operation(word[0]), slots[word[1]], slots[word[2]], slots[word[3]]);
    }
  }
}

class TermRunner {
 public:
  TermRunner(const Sums& sums, const SumTerm& term, const SumProblems& problems, void* workspace)
      : sums_(sums),
        term_(term),
        problems_(problems),
        slots_(static_cast<Pack*>(workspace)),
        tables_(reinterpret_cast<const double**>(slots_ + sums.slots)) {}

  void run() {
    load_constants(term_, sums_.constants, slots_);
    for (int loaded = -1; problem_ < problems_.count;) {
      const Points points = next_points();
      load(points, points.in_a_row && loaded == points.problem[0]);
      loaded = points.in_a_row ? points.problem[0] : -1;
      compute(term_, slots_, tables_);
      points.count == kWidth ? store(points, Count<kWidth>{}) : store(points, points.count);
    }
  }

 private:
  TG_INLINE Points next_points() {
    const std::int32_t* const stage = term_.stages.begin;
    const int stages = term_.stages.size(), last = position_ + kWidth - 1;
    if (last < stages && stage[last] - stage[position_] == kWidth - 1) {
      const Points points{{problem_}, {position_}, {stage[position_]}, kWidth, true};
      if ((position_ += kWidth) == stages) position_ = 0, ++problem_;
      return points;
    }
    Points points{};
    TG_UNROLL for (int k = 0; k < kWidth; ++k) {
      const bool inside = problem_ < problems_.count;
      points.problem[k] = inside ? problem_ : problem_ - 1;
      points.position[k] = inside ? position_ : stages - 1;
      points.stage[k] = stage[points.position[k]];
      points.count += inside;
      if (inside && ++position_ == stages) position_ = 0, ++problem_;
    }
    return points;
  }

  // No step overwrites a loaded slot, so what is the same at every stage is loaded once.
  TG_INLINE void load(const Points& points, bool same_problem) {
    const auto find_rows = [&](const double** rows, int input, int shift) {
      points.find_rows(rows, problems_.inputs + input, sums_.input_count, sums_.inputs[input],
                       shift);
    };
    for (const std::int32_t* word = term_.loads.begin; word != term_.loads.end;
         word += 3 + word[2]) {
      if (word[0] == kStage) {
        Pack stages = double(points.stage[0]) + positions(Indices{});
        for (int k = 0; k < kWidth && !points.in_a_row; ++k) stages[k] = points.stage[k];
        slots_[word[3]] = stages;
      } else if (!same_problem || sums_.inputs[word[0]].rows > 1) {
        const double* rows[kWidth];
        find_rows(rows, word[0], word[1]);
        load_entries(slots_, rows, {word + 3, word + 3 + word[2]});
      }
    }
    const double** rows = tables_;
    for (const std::int32_t* word = term_.tables.begin; word != term_.tables.end;
         word += 2, rows += kWidth) {
      if (word[0] != kConstants) find_rows(rows, word[0], word[1]);
      for (int k = 0; k < kWidth && word[0] == kConstants; ++k) rows[k] = sums_.constants + word[1];
    }
  }

  // Larger shifts are listed first, so a row's sum has one order wherever the vectors begin.
  template <class Lanes>
  TG_INLINE void store(const Points& points, Lanes lanes) {
    for (const std::int32_t* word = term_.stores.begin; word != term_.stores.end;
         word += 4 + word[3]) {
      double* rows[kWidth];
      points.find_rows(rows, problems_.outputs + word[1], sums_.output_count,
                       sums_.outputs[word[1]], word[2]);
      const Words list{word + 4, word + 4 + word[3]};
      switch (Store(word[0])) {
        case Store::kWriteRow:
          store_rows<false>(rows, slots_, list, lanes);
          break;
        case Store::kAddRow:
          store_rows<true>(rows, slots_, list, lanes);
          break;
        case Store::kAddEntries:
          add_entries(rows, slots_, list, lanes);
          break;
        case Store::kAddAtIndices:
          add_at_indices(rows, slots_, list, lanes);
      }
    }
  }

  const Sums sums_;
  const SumTerm term_;
  const SumProblems problems_;
  Pack* const slots_;
  const double** const tables_;
  int problem_ = 0, position_ = 0;  // of the next point
};

inline void run_sums(const Sums& sums, const SumProblems& problems, void* workspace) {
  for (int problem = 0; problem < problems.count; ++problem) {
    for (const std::int32_t* word = sums.cleared.begin; word != sums.cleared.end; word += 3) {
      const std::ptrdiff_t size = sums.outputs[word[0]].size;
      double* const array = problems.outputs[problem * sums.output_count + word[0]];
      memset(array + word[1] * size, 0, sizeof(double) * word[2] * size);
    }
  }
  for (int i = 0; i < sums.term_count; ++i) {
    TermRunner(sums, sums.terms[i], problems, workspace).run();
  }
}

}  // namespace turbompc::TG_BUILD
