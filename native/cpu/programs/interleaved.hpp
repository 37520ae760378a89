// Runs a sum over stages (see programs.hpp) for a vector of problems, a stage at a time.
//
// The point and the sums are interleaved, as the solver keeps them, so nothing is transposed. The
// further inputs are each problem's own.
#pragma once

#include "../solve_program.hpp"
#include "sums.hpp"

namespace turbompc::TG_BUILD {

struct InterleavedArrays {
  const Pack* point[kPointInputs];
  const double* const* inputs;  // row k holds problem k's, and its first entries are not used
  Pack* const* outputs;
};

struct AllLanes {
  TG_INLINE void operator()(Pack& target, Pack value) const { target = value; }
};

struct SomeLanes {
  PackMask which;
  TG_INLINE void operator()(Pack& target, Pack value) const { target = which ? value : target; }
};

TG_INLINE std::ptrdiff_t row_offset(StagedArray array, int shift, int position, int stage) {
  const int number = shift == kByPosition ? position : stage + shift;
  return std::ptrdiff_t{number < array.rows ? number : array.rows - 1} * array.size;
}

// The loads up to the last group that differs between stages.
inline Words moving_loads(const Sums& sums, const SumTerm& term) {
  Words found{term.loads.begin, term.loads.begin};
  for (const std::int32_t* word = term.loads.begin; word != term.loads.end; word += 3 + word[2]) {
    if (word[0] < kPointInputs || sums.inputs[word[0]].rows > 1) found.end = word + 3 + word[2];
  }
  return found;
}

TG_INLINE void load_interleaved(const Sums& sums, const SumTerm& term,
                                const InterleavedArrays& arrays, Words groups, int position,
                                Pack* slots, const double** tables) {
  const int stage = term.stages.begin[position];
  const auto find_rows = [&](const double** rows, int input, int shift) {
    const std::ptrdiff_t offset = row_offset(sums.inputs[input], shift, position, stage);
    for (int k = 0; k < kWidth; ++k) rows[k] = arrays.inputs[k * sums.input_count + input] + offset;
  };
  for (const std::int32_t* word = groups.begin; word != groups.end; word += 3 + word[2]) {
    const Words pairs{word + 3, word + 3 + word[2]};
    if (word[0] == kStage) {
      slots[word[3]] = splat<Pack>(double(stage));
    } else if (word[0] < kPointInputs) {
      const Pack* row =
          arrays.point[word[0]] + row_offset(sums.inputs[word[0]], word[1], position, stage);
      TG_UNROLL for (const std::int32_t* pair = pairs.begin; pair != pairs.end; pair += 2) {
        slots[pair[0]] = row[pair[1]];
      }
    } else if (position == 0 || sums.inputs[word[0]].rows > 1) {
      const double* rows[kWidth];
      find_rows(rows, word[0], word[1]);
      load_entries(slots, rows, pairs);
    }
  }
  for (const std::int32_t* word = term.tables.begin; word != term.tables.end;
       word += 2, tables += kWidth) {
    if (word[0] != kConstants) find_rows(tables, word[0], word[1]);
    for (int k = 0; k < kWidth && word[0] == kConstants; ++k) tables[k] = sums.constants + word[1];
  }
}

// Only a derivative in a table stores at indices, and a solve takes none.
template <class Assign>
TG_INLINE void store_interleaved(const Sums& sums, const SumTerm& term, Pack* const* outputs,
                                 int position, const Pack* slots, Assign assign) {
  const int stage = term.stages.begin[position];
  for (const std::int32_t* word = term.stores.begin; word != term.stores.end; word += 4 + word[3]) {
    Pack* const row =
        outputs[word[1]] + row_offset(sums.outputs[word[1]], word[2], position, stage);
    const std::int32_t* const list = word + 4;
    const int size = word[3];
    if (Store(word[0]) == Store::kWriteRow) {
      TG_UNROLL for (int i = 0; i < size; ++i) assign(row[i], slots[list[i]]);
    } else if (Store(word[0]) == Store::kAddRow) {
      for (int i = 0; i < size; ++i) assign(row[i], row[i] + slots[list[i]]);
    } else {
      for (int i = 0; i < size; i += 2) assign(row[list[i + 1]], row[list[i + 1]] + slots[list[i]]);
    }
  }
}

template <class Assign>
void run_interleaved(const Sums& sums, const InterleavedArrays& arrays, void* workspace,
                     Assign assign) {
  for (const std::int32_t* word = sums.cleared.begin; word != sums.cleared.end; word += 3) {
    const std::ptrdiff_t size = sums.outputs[word[0]].size;
    Pack* const first = arrays.outputs[word[0]] + word[1] * size;
    for (std::ptrdiff_t i = 0; i < word[2] * size; ++i) assign(first[i], Pack{});
  }
  Pack* const slots = static_cast<Pack*>(workspace);
  const double** const tables = reinterpret_cast<const double**>(slots + sums.slots);
  for (const SumTerm* term = sums.terms; term != sums.terms + sums.term_count; ++term) {
    load_constants(*term, sums.constants, slots);
    const Words moving = moving_loads(sums, *term);
    for (int position = 0; position < term->stages.size(); ++position) {
      load_interleaved(sums, *term, arrays, position == 0 ? term->loads : moving, position, slots,
                       tables);
      compute(*term, slots, tables);
      store_interleaved(sums, *term, arrays.outputs, position, slots, assign);
    }
  }
}

}  // namespace turbompc::TG_BUILD
