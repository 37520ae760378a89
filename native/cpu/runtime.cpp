#include "runtime.hpp"

#include <unistd.h>

#include <algorithm>
#include <atomic>
#include <cstdlib>
#include <cstring>
#include <memory>
#include <stdexcept>
#include <thread>

namespace turbompc {
namespace {

// A thread keeps its workspace between calls, up to this size: fresh pages cost more than a solve.
constexpr std::size_t kKeptBytes = std::size_t{64} << 20;
// Above these, a vector of problems no longer fits in cache, or a row fills vectors by itself.
constexpr int kMostVariablesAcross = 20;
constexpr std::size_t kMostEntriesAcross = std::size_t{1} << 21;

std::atomic<const Kernels*> selected{nullptr};
std::atomic<int> most_threads{0};

class Workspace {
 public:
  ~Workspace() { std::free(data_); }

  void* reserve(std::size_t bytes, const std::string& layout) {
    const bool grows = bytes > size_ || !data_;
    if (grows) {
      std::free(data_);
      size_ = (bytes / kWorkspaceAlignment + 1) * kWorkspaceAlignment;
      data_ = std::aligned_alloc(kWorkspaceAlignment, size_);
    }
    if (data_ && (grows || layout != layout_)) std::memset(data_, 0, kWorkspaceAlignment);
    layout_ = layout;
    return data_;
  }

  void trim() {
    if (size_ <= kKeptBytes) return;
    std::free(data_);
    data_ = nullptr;
    size_ = 0;
  }

 private:
  void* data_ = nullptr;
  std::size_t size_ = 0;
  std::string layout_;
};

// A pool thread may start after the call has returned. It then finds no task, and never touches
// `body`; so the caller waits only for tasks that are running, and a busy pool cannot block it.
struct SharedLoop {
  const std::function<void(int, void*)>* body;
  int tasks;
  std::size_t bytes;
  std::string layout;
  std::atomic<int> next{0}, finished{0};

  bool work() {
    // Two, so that the calls between one QP and the next do not overwrite its factor.
    thread_local Workspace scratch, kept;
    Workspace& workspace = layout.empty() ? scratch : kept;
    if (next.load() >= tasks) return true;
    void* memory = workspace.reserve(bytes, layout);
    if (!memory) return false;
    for (int task; (task = next.fetch_add(1)) < tasks; finished.fetch_add(1)) (*body)(task, memory);
    workspace.trim();
    return true;
  }
};

int usable_threads(const Pool& pool) {
  const int limit = most_threads.load();
  return std::max(1, limit > 0 ? std::min(limit, pool.threads) : pool.threads);
}

}  // namespace

std::vector<const Kernels*> supported_kernels() {
  std::vector<const Kernels*> found;
#if defined(TG_WITH_AVX512)
  if (__builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") &&
      __builtin_cpu_supports("avx512vl") && __builtin_cpu_supports("fma")) {
    found.push_back(&avx512::kKernels);
  }
#endif
#if defined(TG_WITH_AVX2)
  if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) {
    found.push_back(&avx2::kKernels);
  }
#endif
  found.push_back(&baseline::kKernels);
  return found;
}

const Kernels& kernels() {
  if (!selected.load()) selected = supported_kernels().front();
  return *selected.load();
}

void select_kernels(const std::string& name) {
  std::string known;
  for (const Kernels* candidate : supported_kernels()) {
    if (name == candidate->name) {
      selected = candidate;
      return;
    }
    known += std::string(known.empty() ? "" : ", ") + candidate->name;
  }
  throw std::invalid_argument("instruction set '" + name + "' is not one of: " + known);
}

void limit_threads(int count) { most_threads = count; }
int thread_limit() { return most_threads.load(); }

std::size_t physical_memory() {
  return static_cast<std::size_t>(sysconf(_SC_PHYS_PAGES)) * sysconf(_SC_PAGESIZE);
}

void parallel_for(const Pool& pool, int tasks, std::size_t workspace_bytes,
                  const std::function<void(int, void*)>& body, const std::string& layout) {
  if (tasks == 0) return;
  const auto too_large = [&] {
    return std::length_error("the problem needs " + std::to_string(workspace_bytes >> 20) +
                             " MiB of workspace, which does not fit in this machine's memory");
  };
  static const std::size_t budget = physical_memory() / 2;
  const std::size_t fitting = budget / std::max<std::size_t>(workspace_bytes, 1);
  if (fitting == 0) throw too_large();
  const auto threads = std::min<std::size_t>(std::min(usable_threads(pool), tasks), fitting);

  const auto loop = std::make_shared<SharedLoop>();
  loop->body = &body;
  loop->tasks = tasks;
  loop->bytes = workspace_bytes;
  loop->layout = layout;
  for (std::size_t i = 1; i < threads; ++i) pool.schedule([loop] { loop->work(); });
  const bool worked = loop->work();
  const int started = std::min(loop->next.exchange(tasks), tasks);
  while (loop->finished.load() < started) std::this_thread::yield();
  if (!worked && started < tasks) throw too_large();
}

// The choice depends on the sizes alone, so a problem's rounding never depends on its neighbours'
// values or on the number of threads.
Simd choose_simd(int horizon, int variables, std::size_t batch) {
  const std::size_t entries = std::size_t(horizon) * variables * variables;
  const bool fills = 2 * batch >= std::size_t(kernels().width) && batch > 1;
  return fills && variables <= kMostVariablesAcross && entries <= kMostEntriesAcross
             ? Simd::kAcrossProblems
             : Simd::kWithinBlocks;
}

std::string layout_of(const QpJob& job, const Kernels& core) {
  std::string layout = core.name;
  const auto append = [&](const auto* values, std::size_t count) {
    if (count > 0) layout.append(reinterpret_cast<const char*>(values), count * sizeof(*values));
  };
  append(&job.shape, 1);
  append(&job.simd, 1);
  append(&job.settings.method, 1);
  append(&job.settings.purpose, 1);
  append(&job.settings.active_set_first, 1);
  append(job.bounded, table_size(job.shape));
  return layout;
}

void solve_batch(const Pool& pool, const QpJob& job, const std::vector<Lane>& lanes) {
  const Kernels& core = kernels();
  const int count = static_cast<int>(lanes.size());
  const int group = job.simd == Simd::kAcrossProblems ? core.width : 1;
  parallel_for(
      pool, (count + group - 1) / group, core.workspace_bytes(job),
      [&](int task, void* workspace) {
        const int first = task * group;
        core.solve(job, &lanes[first], std::min(group, count - first), workspace);
      },
      layout_of(job, core));
}

// Each task takes problems as it gets ready for them, so none waits for another's slow one.
void solve_batch(const Pool& pool, const SolveProgram& program, SolveQueue& queue) {
  const Kernels& core = *program.kernels;
  const int group = program.simd == Simd::kAcrossProblems ? core.width : 1;
  parallel_for(
      pool, std::min((queue.problems + group - 1) / group, usable_threads(pool)),
      core.solve_bytes(program),
      [&](int, void* workspace) { core.solve_whole(program, queue, workspace); }, program.layout);
}

}  // namespace turbompc
