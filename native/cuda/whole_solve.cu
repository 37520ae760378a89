// A batch's whole solves in one launch, with one block a problem. It is compiled at run time, once
// for each kind of GPU, and linked to the printed source of each problem.
#include <new>

#include "target.cuh"
#include "whole_job.hpp"
// After the target.
#include "../core/linalg/ldl.hpp"
#include "../printed/solve.hpp"

namespace turbompc::cuda {
namespace {

using WholeTeam = ScalarTeam<OnLane<Threads>>;
using SharedQp = QpSolver<WholeTeam, Ldl>;

// What all threads read. Each has the SQP's own few numbers to itself.
struct WholeHeader {
  sqp::Nlp nlp;
  Lane lane;
  const double* further[kMostFurther];
  alignas(SharedQp) char qp_solver[sizeof(SharedQp)];
};

static_assert(kDoublesOf<WholeHeader> <= kWholeHeaderSize);

__device__ void prepare(WholeHeader& header, const WholeJob& job, int problem) {
  const Workspace workspace{job.placement};
  sqp::Nlp& nlp = header.nlp = {};
  describe(0, nlp);
  for (int i = 0; i < sqp::kGivenCount; ++i)
    header.lane.in[i] = job.batch.of(job.given[i], problem);
  for (int i = 0; i < sqp::kFoundCount; ++i)
    header.lane.out[i] = job.batch.of(job.found[i], problem);
  for (int i = 0; i < job.further_count; ++i) {
    header.further[i] = job.batch.of(job.further[i], problem);
  }
  Arena<WholeTeam> for_qp{workspace.of(kQpPiece)}, for_factors{workspace.of(kLinearPiece)};
  new (header.qp_solver) SharedQp(nlp.shape, nlp.settings, nlp.table, for_qp, for_factors);
}

}  // namespace

extern "C" __global__ void __launch_bounds__(kMostThreads, kLeastBlocks)
    whole_solve(const __grid_constant__ WholeJob job) {
  auto& header = *reinterpret_cast<WholeHeader*>(block_memory + kReductionSlots);
  const WholeTeam team{{{}, &header.lane}};
  for (unsigned problem = blockIdx.x; problem < unsigned(job.batch.problems);
       problem += gridDim.x) {
    team.for_each(1, [&](int) { prepare(header, job, int(problem)); });
    team.for_each(int(job.found[sqp::kTrace].elements),
                  [&](int i) { header.lane.out[sqp::kTrace][i] = kNan; });
    Arena<WholeTeam> arena{Workspace{job.placement}.of(kSqpPiece)};
    solve_printed(team, header.nlp, {0, header.further},
                  *reinterpret_cast<SharedQp*>(header.qp_solver), arena);
  }
}

}  // namespace turbompc::cuda
