// One thread block, as a target of printed source (see printed/source.hpp).
#pragma once

#include "block.cuh"

#define TG_TABLE __device__ const
#define TG_CODE __device__
#define TG_APART __attribute__((noinline))

namespace turbompc::cuda {

using Crew = Threads;
constexpr int kSpan = 1;

}  // namespace turbompc::cuda

#include "../printed/source.hpp"
