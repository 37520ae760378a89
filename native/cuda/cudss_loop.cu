// The QP loop around cuDSS, which only the host can call: one launch between two linear solves.
#include <new>

#include "../core/qp/solve.hpp"
#include "cudss_exchange.cuh"
#include "launch.cuh"

namespace turbompc::cuda {

// Each problem has `stride` doubles, which last from the first launch to the last.
struct Round {
  Exchange exchange;
  double* workspace;
  std::ptrdiff_t stride;
  bool first;

  __device__ double* own() const { return workspace + blockIdx.x * stride; }
};

// The start of a problem's workspace.
template <class Steps>
struct Problem {
  Qp<Team> qp;
  Tridiagonal s;
  Slot slot;
  Loop<Steps> loop{};  // each thread works on a copy

  TG_FN Problem(const QpJob& job, const Exchange& exchange, int index, Arena<Team>& arena)
      : qp(job.shape, job.settings, job.bounded, arena),
        s(make_tridiagonal(qp, arena)),
        slot(exchange, index, arena) {}
};

// A diagonally dominant P is positive semidefinite, and then S needs no test.
__device__ inline bool is_dominant(const Team& team, const Qp<Team>& qp) {
  const int n = qp.shape.variables;
  double failures = 0.0;
  team.for_each(qp.nodes, n, [&](int t, int i) {
    const double* row = qp.hessian_at(t) + i * n;
    double others = 0.0;
    for (int j = 0; j < n; ++j) {
      if (j != i) others += absolute(row[j]);
      if (qp.coupled() && t < qp.shape.horizon) others += absolute(qp.cross[t][i * n + j]);
      if (qp.coupled() && t > 0) others += absolute(qp.cross[t - 1][j * n + i]);
    }
    failures += row[i] >= others ? 0.0 : 1.0;
  });
  return team.sum(failures) == 0.0;
}

// From one linear solve to the next.
template <class Steps>
__device__ void take_round(const Team& team, const QpJob& job, const Round& round) {
  if (round.first) {
    team.for_each(1, [&](int) {
      Arena<Team> arena{round.own() + kDoublesOf<Problem<Steps>>};
      new (round.own()) Problem<Steps>(job, round.exchange, blockIdx.x, arena);
    });
  }
  auto& problem = *reinterpret_cast<Problem<Steps>*>(round.own());
  Qp<Team>& qp = problem.qp;
  Loop<Steps> loop = problem.loop;
  if (round.first) {
    load(team, qp);
    loop.start(team, qp, job.settings, begin(team, qp, job.settings));
  } else {
    if (!loop.running()) return;
    if (loop.factored) problem.slot.collect(team, qp.step);
    loop.advance(team, qp, job.settings);
  }
  const auto offer = [&](double shift, bool indefinite) {
    assemble(team, qp, shift, problem.s);
    return problem.slot.offer(team, problem.s, !indefinite && !is_dominant(team, qp));
  };
  if (loop.running()) {
    if (loop.prepare(team, qp, job.settings, offer)) problem.slot.ask(team, qp.step);
    team.once([&] { atomicOr(round.exchange.signals, kUnfinished); });
  } else {
    finish(team, qp, loop.method.info);
  }
  team.once([&] { problem.loop = loop; });
}

__global__ void __launch_bounds__(kMostThreads, kLeastBlocks)
    cudss_qp(const __grid_constant__ QpJob job, const __grid_constant__ Round round) {
  const Team team = team_for(job, int(blockIdx.x));
  if (round.first ? skip_unwanted(team) : team.request(kWanted) == 0.0) return;
  if (job.settings.method == Method::kAdmm) {
    take_round<Admm<Team>>(team, job, round);
  } else {
    take_round<Newton<Team>>(team, job, round);
  }
}

__global__ void __launch_bounds__(kMostThreads, kLeastBlocks)
    cudss_system(const __grid_constant__ SystemJob job, const __grid_constant__ Round round) {
  const Team team{};
  const System system = job.of(blockIdx.x);
  Arena<Team> arena{round.own()};
  const Slot slot(round.exchange, blockIdx.x, arena);
  if (!round.first) return slot.collect(team, system.solution);
  const Tridiagonal s{system.strips, job.shape.nodes, job.shape.n, job.shape.coupled};
  const bool worked = slot.offer(team, s, !job.shape.indefinite);
  slot.ask(team, system.right_side);
  team.once([&] {
    *system.worked = worked;
    atomicOr(round.exchange.signals, kUnfinished);
  });
}

// Launches the kernel, and again after each solve that it asks for.
template <class Job, class Measure>
static void run_rounds(const Device& device, void (*kernel)(Job, Round), const Job& job,
                       const Pattern& pattern, Measure measure) {
  const int problems = job.batch.problems;
  if (problems == 0) return;
  const int threads = choose_threads(job.tuning, pattern.nodes, pattern.n);
  CudssPlan::borrow(device, pattern, problems, [&](CudssPlan& plan) {
    Arena<Team> arena{nullptr};
    measure(plan.exchange(), arena);
    Round round{plan.exchange(), allocate(device, problems * arena.used), arena.used, true};
    do {
      launch(device, kernel, problems, threads, kReductionSlots, job, round);
      round.first = false;
    } while (plan.solve_if_asked());
  });
}

template <class Steps>
static void run_method(const Device& device, const QpJob& job) {
  Arena<Team> unused{nullptr};
  const Qp<Team> qp(job.shape, job.settings, nullptr, unused);
  run_rounds(device, cudss_qp, job, {qp.nodes, job.shape.variables, coupled_variables(qp)},
             [&](const Exchange& exchange, Arena<Team>& arena) {
               arena.take(kDoublesOf<Problem<Steps>>);
               Problem<Steps>(job, exchange, 0, arena);
             });
}

void solve_by_cudss(const Device& device, const QpJob& job) {
  (job.settings.method == Method::kAdmm ? run_method<Admm<Team>> : run_method<Newton<Team>>)(device,
                                                                                             job);
}

void solve_by_cudss(const Device& device, const SystemJob& job) {
  run_rounds(device, cudss_system, job, {job.shape.nodes, job.shape.n, job.shape.coupled},
             [](const Exchange& exchange, Arena<Team>& arena) { Slot(exchange, 0, arena); });
}

}  // namespace turbompc::cuda
