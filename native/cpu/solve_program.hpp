// A problem as the CPU solves it whole: its description, and the programs of its functions.
#pragma once

#include <atomic>
#include <functional>
#include <string>
#include <vector>

#include "../core/sqp/interface.hpp"
#include "programs.hpp"

namespace turbompc {

struct Kernels;

enum class Simd { kAcrossProblems, kWithinBlocks };

struct SumProgram {
  Words cleared;
  std::vector<SumTerm> terms;
  const Kernels* kernels;  // that its code was made for
  int most_tables;
};

// A program's first inputs are the variables, the costates and the multipliers.
constexpr int kPointInputs = 3;

struct StageProgram {
  std::vector<std::int32_t> words;
  SumProgram sums;
  StagedArray outputs[sqp::kSumCount];
  bool shared;  // all problems of a call give it the same further inputs
};

// It points into itself, so it is never copied or moved.
struct SolveProgram {
  sqp::Nlp nlp;
  Simd simd;
  const Kernels* kernels;
  std::string layout;  // of its QP
  StageProgram evaluations[sqp::kEvaluationCount];
  std::vector<StagedArray> inputs;
  std::ptrdiff_t slots;
  int most_tables;
  std::vector<std::int32_t> table;
  std::vector<double> state_scale, row_scale;
};

// The problems of one call, which its threads take in turn.
struct SolveQueue {
  const double* constants;
  int problems;
  std::function<void(int problem, Lane&, const double** further_inputs)> locate;
  std::atomic<int> next{0};
};

}  // namespace turbompc
