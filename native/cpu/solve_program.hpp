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

// The derivative of the problem's functions, on the call's own arrays.
struct ChangeProgram {
  std::vector<std::int32_t> words;
  SumProgram sums;
  std::vector<StagedArray> inputs, outputs;
  std::vector<int> sources, targets;  // their places among the call's arrays
};

enum class Job { kSolve, kPushForward, kPullBack, kPullBackCost };

// It points into itself, so it is never copied or moved.
struct SolveProgram {
  Job job;
  sqp::Nlp nlp;
  Simd simd;
  const Kernels* kernels;
  std::string layout;  // of its QP
  StageProgram evaluations[sqp::kEvaluationCount];
  std::vector<StagedArray> inputs;
  ChangeProgram changes;  // for a derivative
  // A call's arrays are its arguments and then its results, the first of which are sqp::Found.
  int array_count, first_result, found_count;
  std::vector<int> given, further;  // the places of sqp::Given, and of the functions' inputs
  std::ptrdiff_t slots;
  int most_tables;
  std::vector<std::int32_t> table, dynamics_pattern;
  std::vector<double> state_scale, row_scale;
};

// The problems of one call, which its threads take in turn.
struct SolveQueue {
  const double* constants;
  int problems;
  std::function<void(int problem, double** arrays)> locate;
  std::atomic<int> next{0};

  bool empty() const { return next.load() >= problems; }
};

}  // namespace turbompc
