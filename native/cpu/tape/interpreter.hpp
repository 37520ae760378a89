// Runs a tape (see tape.hpp) on many (problem, stage) points at once, so that the cost of decoding
// an instruction is spread over several vectors.
#pragma once

#include "operations.hpp"

namespace turbompc::TG_BUILD {

constexpr int kTapePacks = kTapePoints / kWidth;

struct TapeList {
  const std::int32_t *begin, *end;
};

struct TapeTerm {
  TapeList stages, constants, loads, instructions, stores;
};

inline TapeTerm read_term(const std::int32_t*& cursor) {
  const auto list = [&] {
    const std::int32_t length = *cursor++;
    cursor += length;
    return TapeList{cursor - length, cursor};
  };
  return {list(), list(), list(), list(), list()};
}

template <int Packs>
void execute(TapeList instructions, Pack* registers) {
  const auto at = [&](int number) -> const Pack* { return registers + number * kTapePacks; };
  for (const std::int32_t* word = instructions.begin; word != instructions.end; word += 5) {
    apply(static_cast<Operation>(word[0]), Count<Packs>{}, registers + word[1] * kTapePacks,
          at(word[2]), at(word[3]), at(word[4]));
  }
}

struct Points {
  int problem[kTapePoints], position[kTapePoints], stage[kTapePoints];
  int count;

  TG_INLINE std::ptrdiff_t offset(int point, TapeArray array, int shift) const {
    const int row = shift == kByPosition ? position[point] : stage[point] + shift;
    return std::ptrdiff_t{row < array.stages ? row : array.stages - 1} * array.size;
  }
};

template <int... Lane>
TG_INLINE Pack gather(const double* const* rows, int element, std::integer_sequence<int, Lane...>) {
  return Pack{rows[Lane][element]...};
}

// Calls body(array, shift, pairs) for each group of a list of loads or stores.
template <class Body>
TG_INLINE void for_each_group(TapeList list, Body&& body) {
  for (const std::int32_t* word = list.begin; word != list.end; word += 3 + 2 * word[2]) {
    body(word[0], word[1], TapeList{word + 3, word + 3 + 2 * word[2]});
  }
}

inline void load_points(const Tape& tape, TapeList loads, const TapeProblems& problems,
                        const Points& points, int packs, Pack* registers) {
  for_each_group(loads, [&](int input, int shift, TapeList pairs) {
    const TapeArray array = tape.inputs[input];
    const auto row = [&](int point) {
      point = point < points.count ? point : 0;
      return problems.inputs[points.problem[point] * tape.input_count + input] +
             points.offset(point, array, shift);
    };
    if (array.stages == 1 && row(0) == row(points.count - 1) &&
        points.problem[points.count - 1] - points.problem[0] < 2) {
      const double* const shared = row(0);
      for (const std::int32_t* word = pairs.begin; word != pairs.end; word += 2) {
        const Pack value = splat<Pack>(shared[word[1]]);
        for (int i = 0; i < packs; ++i) registers[word[0] * kTapePacks + i] = value;
      }
      return;
    }
    for (int i = 0; i < packs; ++i) {
      const double* rows[kWidth];
      TG_UNROLL for (int k = 0; k < kWidth; ++k) rows[k] = row(i * kWidth + k);
      for (const std::int32_t* word = pairs.begin; word != pairs.end; word += 2) {
        registers[word[0] * kTapePacks + i] = gather(rows, word[1], Indices{});
      }
    }
  });
}

// Larger shifts are listed first, so a row's sum has one order wherever the blocks of points fall.
inline void store_points(const Tape& tape, TapeList stores, const TapeProblems& problems,
                         const Points& points, const double* registers) {
  constexpr int kTogether = 4;
  for_each_group(stores, [&](int output, int shift, TapeList pairs) {
    for (int first = 0; first < points.count; first += kTogether) {
      with_count<kTogether>(points.count - first, [&](auto count) {
        constexpr int kPoints = decltype(count)::value;
        double* rows[kPoints];
        TG_UNROLL for (int k = 0; k < kPoints; ++k) {
          rows[k] = problems.outputs[points.problem[first + k] * tape.output_count + output] +
                    points.offset(first + k, tape.outputs[output], shift);
        }
        for (const std::int32_t* word = pairs.begin; word != pairs.end; word += 2) {
          const double* values = registers + word[0] * kTapePoints + first;
          const int element = word[1];
          TG_UNROLL for (int k = 0; k < kPoints; ++k) rows[k][element] += values[k];
        }
      });
    }
  });
}

inline void run_tape(const Tape& tape, const TapeProblems& problems, void* workspace) {
  Pack* const packs = static_cast<Pack*>(workspace);
  for (int k = 0; k < problems.count * tape.output_count; ++k) {
    const TapeArray array = tape.outputs[k % tape.output_count];
    const std::size_t bytes = sizeof(double) * array.stages * array.size;
    if (bytes > 0) memset(problems.outputs[k], 0, bytes);
  }
  const std::int32_t* cursor = tape.program;
  for (int terms = *cursor++; terms > 0; --terms) {
    const TapeTerm term = read_term(cursor);
    for (const std::int32_t* word = term.constants.begin; word != term.constants.end; word += 2) {
      for (int i = 0; i < kTapePacks; ++i) {
        packs[word[0] * kTapePacks + i] = splat<Pack>(tape.constants[word[1]]);
      }
    }
    Points points{};
    const auto flush = [&] {
      constexpr int kQuarter = kTapePoints / 4;
      with_count<4>(divide_up(points.count, kQuarter), [&](auto quarters) {
        constexpr int kPacks = decltype(quarters)::value * kQuarter / kWidth;
        load_points(tape, term.loads, problems, points, kPacks, packs);
        execute<kPacks>(term.instructions, packs);
      });
      store_points(tape, term.stores, problems, points, static_cast<double*>(workspace));
      points.count = 0;
    };
    for (int problem = 0; problem < problems.count; ++problem) {
      for (const std::int32_t* stage = term.stages.begin; stage != term.stages.end; ++stage) {
        points.problem[points.count] = problem;
        points.position[points.count] = static_cast<int>(stage - term.stages.begin);
        points.stage[points.count] = *stage;
        if (++points.count == kTapePoints) flush();
      }
    }
    if (points.count > 0) flush();
  }
}

}  // namespace turbompc::TG_BUILD
