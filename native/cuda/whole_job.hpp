// The arguments of the kernel that solves a batch whole.
#pragma once

#include "../core/sqp/interface.hpp"
#include "batch.hpp"

namespace turbompc::cuda {

constexpr int kMostFurther = 128;      // a kernel's arguments are limited to 4 KiB
constexpr int kWholeHeaderSize = 384;  // doubles of shared memory for what all threads read

struct WholeJob {
  Batch batch;
  Array given[sqp::kGivenCount], found[sqp::kFoundCount], further[kMostFurther];
  int further_count;
  Placement placement;
};

static_assert(sizeof(WholeJob) <= 4096);

}  // namespace turbompc::cuda
