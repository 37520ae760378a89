// What the CPU kernels run on: an instruction set, threads and workspace.
#pragma once

#include <functional>
#include <string>
#include <vector>

#include "kernels.hpp"

namespace turbompc {

// The builds that this processor can run, widest first.
std::vector<const Kernels*> supported_kernels();
const Kernels& kernels();
// Throws std::invalid_argument unless `name` is a supported build.
void select_kernels(const std::string& name);

// Zero means as many as the pool has.
void limit_threads(int count);
int thread_limit();

std::size_t physical_memory();

struct Pool {
  int threads;
  std::function<void(std::function<void()>)> schedule;
};

// Runs body(task, workspace) for each task, on the calling thread and the pool's. Throws
// std::length_error if the workspace does not fit in memory. A workspace
// starts with kWorkspaceAlignment zero bytes unless its last use had the same `layout`.
void parallel_for(const Pool& pool, int tasks, std::size_t workspace_bytes,
                  const std::function<void(int, void*)>& body, const std::string& layout = "");

Simd choose_simd(int horizon, int variables, std::size_t batch);

// Equal for two jobs that arrange a workspace, and factor a matrix, in the same way.
std::string layout_of(const QpJob& job, const Kernels& core);

void solve_batch(const Pool& pool, const QpJob& job, const std::vector<Lane>& lanes);
void solve_batch(const Pool& pool, const SolveProgram& program, SolveQueue& queue);

}  // namespace turbompc
