// One thread block as the Team of one of a job's QPs.
#pragma once

#include "block.cuh"
#include "jobs.hpp"

namespace turbompc::cuda {

struct OnQp : Threads {
  const QpJob* job;
  int problem;

  __device__ const double* source(int input) const {
    return job->batch.of(job->in[input], problem);
  }
  __device__ double* target(int output) const { return job->batch.of(job->out[output], problem); }
};

using Team = ScalarTeam<OnQp>;

__device__ inline Team team_for(const QpJob& job, int problem) { return {{{}, &job, problem}}; }

// Zeroes the outputs of a problem that is not wanted.
__device__ inline bool skip_unwanted(const Team& team) {
  if (team.request(kWanted) != 0.0) return false;
  TG_KEEP_LOOP for (int output = 0; output < kOutputs; ++output) {
    double* target = team.target(Output(output));
    team.for_each(int(team.job->out[output].elements), [&](int i) { target[i] = 0.0; });
  }
  return true;
}

}  // namespace turbompc::cuda
