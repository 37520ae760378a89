// The fused solver: one block a problem, and its whole loop in one launch.
#include <new>

#include "../core/linalg/ldl.hpp"
#include "../core/linalg/pcg.hpp"
#include "../core/qp/solve.hpp"
#include "launch.cuh"

namespace turbompc::cuda {

// The sizes and pointers that all threads read. A copy for each would crowd the registers.
template <template <class> class LinearSolver>
struct Header {
  Qp<Team> qp;
  LinearSolver<Team> linear;

  TG_FN Header(const QpJob& job, Arena<Team> (&arenas)[kPieces])
      : qp(job.shape, job.settings, job.bounded, arenas[kQpPiece]),
        linear(qp, arenas[kLinearPiece]) {}
};

template <template <class> class LinearSolver>
__device__ void solve_in_block(const Team& team, const QpJob& job, const Workspace& workspace) {
  void* place = block_memory + kReductionSlots;
  team.for_each(1, [&](int) {
    Arena<Team> arenas[kPieces] = {{workspace.of(kLinearPiece)}, {workspace.of(kQpPiece)}};
    new (place) Header<LinearSolver>(job, arenas);
  });
  auto& header = *static_cast<Header<LinearSolver>*>(place);
  Qp<Team>& qp = header.qp;
  load(team, qp);
  const Info<double> begun = begin(team, qp, job.settings);
  finish(team, qp,
         job.settings.method == Method::kAdmm
             ? iterate<Admm<Team>>(team, qp, header.linear, job.settings, begun)
             : iterate<Newton<Team>>(team, qp, header.linear, job.settings, begun));
}

// One kernel for every method and linear solver, as they share most of their code.
__global__ void __launch_bounds__(kMostThreads, kLeastBlocks)
    fused_qp(const __grid_constant__ QpJob job, const __grid_constant__ Workspace workspace) {
  for (unsigned problem = blockIdx.x; problem < unsigned(job.batch.problems);
       problem += gridDim.x) {
    const Team team = team_for(job, int(problem));
    if (skip_unwanted(team)) continue;
    if (job.linear == Linear::kPcg) {
      solve_in_block<Pcg>(team, job, workspace);
    } else {
      solve_in_block<Ldl>(team, job, workspace);
    }
  }
}

__global__ void __launch_bounds__(kMostThreads, kLeastBlocks)
    pcg_system(const __grid_constant__ SystemJob job, const __grid_constant__ Workspace workspace) {
  for (unsigned problem = blockIdx.x; problem < unsigned(job.batch.problems);
       problem += gridDim.x) {
    solve_by_pcg(Team{}, job.shape, job.of(problem), workspace.of(kLinearPiece));
  }
}

template <template <class> class LinearSolver>
static void launch_fused(const Device& device, const QpJob& job) {
  Arena<Team> arenas[kPieces] = {};
  const Header<LinearSolver> header(job, arenas);
  const int threads = choose_threads(job.tuning, header.qp.nodes, job.shape.variables);
  launch_with_workspace(device, fused_qp, job, threads,
                        kReductionSlots + kDoublesOf<Header<LinearSolver>>,
                        {arenas[kLinearPiece].used, arenas[kQpPiece].used});
}

void solve_fused(const Device& device, const QpJob& job) {
  if (job.batch.problems == 0) return;
  (job.linear == Linear::kPcg ? launch_fused<Pcg> : launch_fused<Ldl>)(device, job);
}

void solve_by_pcg(const Device& device, const SystemJob& job) {
  if (job.batch.problems == 0) return;
  const int threads = choose_threads(job.tuning, job.shape.nodes, job.shape.n);
  launch_with_workspace(device, pcg_system, job, threads, kReductionSlots,
                        {pcg_workspace_size<Team>(job.shape), 0});
}

}  // namespace turbompc::cuda
