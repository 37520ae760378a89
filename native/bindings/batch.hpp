// XLA buffers as a batch of problems. Each buffer has `rank` leading batch dimensions, and a
// dimension of size 1 is shared by the whole batch.
#pragma once

#include <cstdint>
#include <limits>
#include <stdexcept>
#include <vector>

#include "xla/ffi/api/ffi.h"

namespace turbompc {

namespace ffi = xla::ffi;

class BatchedArray {
 public:
  BatchedArray(const ffi::AnyBuffer& buffer, int rank)
      : data_(buffer.untyped_data()),
        type_(buffer.element_type()),
        shape_(buffer.dimensions()),
        rank_(rank) {
    if (shape_.size() < std::size_t(rank)) {
      throw std::invalid_argument("an array has fewer dimensions than the batch");
    }
  }

  // A dimension of one problem's array.
  int dimension(int axis) const { return static_cast<int>(shape_[rank_ + axis]); }

  std::int64_t elements(int from_axis = 0) const {
    return product(rank_ + from_axis, shape_.size());
  }

  std::int64_t problems() const {
    const std::int64_t count = product(0, rank_);
    if (count > std::numeric_limits<int>::max()) throw std::length_error("the batch is too large");
    return count;
  }

  double* data() const { return static_cast<double*>(data_); }
  std::int64_t batch_size(int axis) const { return shape_[axis]; }

  // The array of problem `index`, counted in row-major order over the batch of `whole`.
  double* of(std::int64_t index, const BatchedArray& whole) const {
    if (type_ != ffi::DataType::F64) throw std::invalid_argument("expected a float64 array");
    return static_cast<double*>(untyped(index, whole));
  }

  void* untyped(std::int64_t index, const BatchedArray& whole) const {
    std::int64_t offset = 0, stride = elements();
    for (int axis = rank_ - 1; axis >= 0; --axis) {
      const std::int64_t size = whole.shape_[axis];
      if (shape_[axis] > 1) offset += stride * (axis == 0 ? index : index % size);
      if (axis > 0) index /= size;
      stride *= shape_[axis];
    }
    return static_cast<char*>(data_) + offset * ffi::ByteWidth(type_);
  }

 private:
  std::int64_t product(std::size_t begin, std::size_t end) const {
    std::int64_t result = 1;
    for (std::size_t axis = begin; axis < end; ++axis) result *= shape_[axis];
    return result;
  }

  void* data_;
  ffi::DataType type_;
  ffi::AnyBuffer::Dimensions shape_;
  int rank_;
};

inline std::vector<BatchedArray> batched(ffi::RemainingArgs arguments, int rank) {
  std::vector<BatchedArray> arrays;
  arrays.reserve(arguments.size());
  for (std::size_t i = 0; i < arguments.size(); ++i) {
    arrays.emplace_back(*arguments.get<ffi::AnyBuffer>(i), rank);
  }
  return arrays;
}

inline std::vector<BatchedArray> batched(ffi::RemainingRets results, int rank) {
  std::vector<BatchedArray> arrays;
  arrays.reserve(results.size());
  for (std::size_t i = 0; i < results.size(); ++i) {
    arrays.emplace_back(**results.get<ffi::AnyBuffer>(i), rank);
  }
  return arrays;
}

// No exception may cross into XLA.
template <class Body>
ffi::Error guarded(Body&& body) {
  try {
    body();
    return ffi::Error::Success();
  } catch (const std::invalid_argument& error) {
    return ffi::Error::InvalidArgument(error.what());
  } catch (const std::length_error& error) {
    return ffi::Error(ffi::ErrorCode::kResourceExhausted, error.what());
  } catch (const std::exception& error) {
    return ffi::Error::Internal(error.what());
  }
}

}  // namespace turbompc
