#include "kernels.hpp"

#include "../core/qp/solve.hpp"
#include "cached_cholesky.hpp"
#include "programs/sums.hpp"
#include "teams.hpp"
#include "whole_solves.hpp"

#define TG_QUOTE(name) #name
#define TG_NAME_OF(name) TG_QUOTE(name)

namespace turbompc::TG_BUILD {
namespace {

template <class Team>
std::size_t bytes_for(const QpJob& job) {
  const std::size_t reals = workspace_size<Team, CachedCholesky>(job.shape, job.settings);
  return kWorkspaceAlignment + sizeof(typename Team::Real) * reals;
}

std::size_t workspace_bytes(const QpJob& job) {
  return job.simd == Simd::kAcrossProblems ? bytes_for<AcrossProblems>(job)
                                           : bytes_for<WithinBlocks>(job);
}

void solve_group(const QpJob& job, const Lane* lanes, int count, void* workspace) {
  const OneThread thread{static_cast<bool*>(workspace)};
  void* const rest = static_cast<char*>(workspace) + kWorkspaceAlignment;
  const auto run = [&](const auto& team, auto* reals) {
    solve<CachedCholesky>(team, job.shape, job.settings, job.bounded, reals);
  };
  if (job.simd == Simd::kAcrossProblems) {
    run(AcrossProblems{thread, lanes, count}, static_cast<Pack*>(rest));
    return;
  }
  for (int k = 0; k < count; ++k) run(WithinBlocks{thread, lanes + k}, static_cast<double*>(rest));
}

}  // namespace

const Kernels kKernels{TG_NAME_OF(TG_BUILD), kWidth,     workspace_bytes, solve_group, run_sums,
                       solve_bytes,          solve_whole};

}  // namespace turbompc::TG_BUILD
