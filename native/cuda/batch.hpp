// Where a batch's arrays and a block's workspace lie: plain data that a kernel takes by value.
#pragma once

#include "../core/interface.hpp"
#include "../core/scalar.hpp"

namespace turbompc::cuda {

constexpr int kWarp = 32;
constexpr int kMostThreads = 256;
constexpr int kMostBatchAxes = 16;
constexpr int kReductionSlots = kMostThreads / kWarp;

struct Array {
  double* data;
  std::int64_t elements;  // of one problem
  std::uint32_t axes;     // a bit for each batch axis that it has; along the others it is shared
};

struct Batch {
  int problems;
  int rank;
  int sizes[kMostBatchAxes];

  TG_INLINE double* of(const Array& array, int problem) const {
    std::int64_t offset = 0, stride = array.elements;
    TG_KEEP_LOOP for (int axis = rank - 1; axis >= 0; --axis) {
      if (array.axes >> axis & 1) {
        offset += stride * (problem % sizes[axis]);
        stride *= sizes[axis];
      }
      problem /= sizes[axis];
    }
    return array.data + offset;
  }
};

// The parts of a block's workspace, in the order of their call on shared memory. The linear
// solver's loops are the sequential ones.
enum Piece { kLinearPiece, kQpPiece, kSqpPiece, kPieces };

struct Placement {
  double* global;
  std::ptrdiff_t stride;  // doubles of global memory for each block
  std::ptrdiff_t offset[kPieces];
  bool shared[kPieces];
};

}  // namespace turbompc::cuda
