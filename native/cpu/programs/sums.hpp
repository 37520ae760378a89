// Runs a sum over stages (see programs.hpp), on a vector of (problem, stage) points at a time.
#pragma once

#include "elementary.hpp"

namespace turbompc::TG_BUILD {

// Lanes beyond `count` repeat the last point.
struct Points {
  int problem[kWidth], position[kWidth], stage[kWidth];
  int count;

  TG_INLINE std::ptrdiff_t offset(int lane, StagedArray array, int shift) const {
    const int row = shift == kByPosition ? position[lane] : stage[lane] + shift;
    return std::ptrdiff_t{row < array.rows ? row : array.rows - 1} * array.size;
  }
};

template <int... Lane>
TG_INLINE Pack gather(const double* const* rows, int element, std::integer_sequence<int, Lane...>) {
  return Pack{rows[Lane][element]...};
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
    slots_[0] = Pack{};
    for (const std::int32_t* word = term_.constants.begin; word != term_.constants.end; word += 2) {
      slots_[word[0]] = splat<Pack>(sums_.constants[word[1]]);
    }
    const int stages = term_.stages.size();
    int problem = 0, position = 0;
    for (bool first = true; problem < problems_.count && stages > 0; first = false) {
      bool same_problems = !first;
      points_.count = 0;
      for (int k = 0; k < kWidth; ++k) {
        const bool inside = problem < problems_.count;
        const int its_problem = inside ? problem : problem - 1;
        same_problems = same_problems && points_.problem[k] == its_problem;
        points_.problem[k] = its_problem;
        points_.position[k] = inside ? position : stages - 1;
        points_.stage[k] = term_.stages.begin[points_.position[k]];
        points_.count += inside;
        if (inside && ++position == stages) position = 0, ++problem;
      }
      load(same_problems);
      compute();
      store();
    }
  }

 private:
  TG_INLINE void find_rows(const double** rows, int input, int shift) const {
    TG_UNROLL for (int k = 0; k < kWidth; ++k) {
      rows[k] = input == kConstants
                    ? sums_.constants + shift
                    : problems_.inputs[points_.problem[k] * sums_.input_count + input] +
                          points_.offset(k, sums_.inputs[input], shift);
    }
  }

  // No step overwrites a loaded slot, so what is the same at every stage is loaded once.
  TG_INLINE void load(bool same_problems) {
    for (const std::int32_t* word = term_.loads.begin; word != term_.loads.end;
         word += 3 + word[2]) {
      const std::int32_t *pair = word + 3, *const end = pair + word[2];
      if (word[0] == kStage) {
        TG_UNROLL for (int k = 0; k < kWidth; ++k) slots_[*pair][k] = points_.stage[k];
      } else if (!same_problems || sums_.inputs[word[0]].rows > 1) {
        const double* rows[kWidth];
        find_rows(rows, word[0], word[1]);
        for (; pair != end; pair += 2) slots_[pair[0]] = gather(rows, pair[1], Indices{});
      }
    }
    const double** rows = tables_;
    for (const std::int32_t* word = term_.tables.begin; word != term_.tables.end; word += 2) {
      find_rows(rows, word[0], word[1]);
      rows += kWidth;
    }
  }

  TG_INLINE void compute() {
    Pack* const slots = slots_;
    for (const std::int32_t* word = term_.steps.begin; word != term_.steps.end; word += 4) {
      if (word[0] == kGenerated) {
        term_.pieces[word[1]](slots, tables_);
      } else {
        apply_function(Operation(word[0]), slots[word[1]], slots[word[2]], slots[word[3]]);
      }
    }
  }

  // Larger shifts are listed first, so a row's sum has one order wherever the vectors begin.
  TG_INLINE void store() {
    for (const std::int32_t* word = term_.stores.begin; word != term_.stores.end;
         word += 4 + word[3]) {
      double* rows[kWidth];
      TG_UNROLL for (int k = 0; k < kWidth; ++k) {
        rows[k] = problems_.outputs[points_.problem[k] * sums_.output_count + word[1]] +
                  points_.offset(k, sums_.outputs[word[1]], word[2]);
      }
      const Words list{word + 4, word + 4 + word[3]};
      if (Store(word[0]) == Store::kWriteRow) {
        store_rows<false>(rows, list, kWidth);  // a repeated point writes the same numbers again
      } else if (Store(word[0]) == Store::kAddRow) {
        store_rows<true>(rows, list, points_.count);
      } else {
        add_entries(rows, list);
      }
    }
  }

  template <bool Add>
  TG_INLINE void store_rows(double* const* rows, Words list, int lanes) const {
    const Pack* const slots = slots_;
    int i = 0;
    for (; i + kWidth <= list.size(); i += kWidth) {
      Pack square[kWidth];
      TG_UNROLL for (int k = 0; k < kWidth; ++k) square[k] = slots[list.begin[i + k]];
      transpose(square);
      TG_UNROLL for (int k = 0; k < kWidth; ++k) {
        if (k >= lanes) break;
        store_unaligned(rows[k] + i, Add ? load_unaligned(rows[k] + i) + square[k] : square[k]);
      }
    }
    for (; i < list.size(); ++i) {
      const Pack& value = slots[list.begin[i]];
      for (int k = 0; k < lanes; ++k) rows[k][i] = Add ? rows[k][i] + value[k] : value[k];
    }
  }

  TG_INLINE void add_entries(double* const* rows, Words list) const {
    const Pack* const slots = slots_;
    for (int k = 0; k < points_.count; ++k) {
      double* const row = rows[k];
      for (const std::int32_t* word = list.begin; word != list.end; word += 3) {
        const auto index = word[2] ? static_cast<std::ptrdiff_t>(slots[word[2]][k]) : 0;
        row[word[1] + index] += slots[word[0]][k];
      }
    }
  }

  const Sums& sums_;
  const SumTerm& term_;
  const SumProblems& problems_;
  Pack* const slots_;
  const double** const tables_;
  Points points_{};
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
