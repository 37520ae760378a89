// A test double of the cuDSS calls that the driver makes, compiled against cuDSS's own header.
//
// It refuses a call out of order, a wrong type or size, a host pointer, and whatever it does not
// implement. It solves by a banded LDL' from the last row up, on the stream.
#include <cudss.h>

#include <algorithm>
#include <cmath>
#include <cstdio>
#include <set>
#include <vector>

#include "emulation.hpp"

using namespace emulation;

struct cudssContext {
  cudaStream_t stream = nullptr;
  int data_objects = 0;
};

struct cudssConfig {
  int batch = 1;
  double epsilon = 1e-13;
  cudssPivotType_t pivoting = CUDSS_PIVOT_AUTO;
  cudssMatchingAlg_t matching = CUDSS_MATCHING_ALG_AUTO;
};

struct cudssMatrix {
  std::int64_t rows, entries;
  const int *starts, *columns;  // null for a vector
  double* values;
};

struct cudssData {
  cudssContext* handle;
  bool analysed = false, factored = false;
  int batch = 0, rows = 0, band = 0, info = 0;
  std::vector<int> starts{}, columns{};
  std::vector<double> factors{};

  double& at(int problem, int i, int j) {
    return factors[(std::size_t(problem) * rows + i) * band + j - i];
  }

  void analyse(const cudssMatrix& matrix) {
    starts.assign(matrix.starts, matrix.starts + rows + 1);
    columns.assign(matrix.columns, matrix.columns + matrix.entries);
    if (starts[0] != 0 || starts[rows] != matrix.entries) fail("cuDSS: the row offsets are wrong");
    for (int i = 0; i < rows; ++i) {
      int least = i;
      for (int k = starts[i]; k < starts[i + 1]; least = columns[k++] + 1) {
        if (columns[k] < least || columns[k] >= rows) fail("cuDSS: not a sorted upper triangle");
      }
      band = std::max(band, least - i);
    }
  }

  void factor(const cudssMatrix& matrix, double epsilon) {
    if (!std::equal(starts.begin(), starts.end(), matrix.starts) ||
        !std::equal(columns.begin(), columns.end(), matrix.columns)) {
      fail("cuDSS: the pattern has changed since the analysis");
    }
    factors.assign(std::size_t(batch) * rows * band, 0.0);
    for (int problem = 0; problem < batch; ++problem) {
      for (int i = 0; i < rows; ++i) {
        for (int k = starts[i]; k < starts[i + 1]; ++k) {
          at(problem, i, columns[k]) = matrix.values[problem * matrix.entries + k];
          if (!std::isfinite(at(problem, i, columns[k]))) info = 1;
        }
      }
      for (int k = rows - 1; k >= 0; --k) {
        double& pivot = at(problem, k, k);
        if (std::abs(pivot) < epsilon) pivot = std::copysign(epsilon, pivot);
        for (int i = std::max(0, k - band + 1); i < k; ++i) {
          const double multiple = at(problem, i, k) / pivot;
          for (int j = i; j < k; ++j) at(problem, i, j) -= multiple * at(problem, j, k);
        }
      }
    }
  }

  void solve(double* x, const double* b) {
    for (int problem = 0; problem < batch; ++problem, x += rows, b += rows) {
      for (int i = rows - 1; i >= 0; --i) {
        x[i] = b[i];
        for (int k = i + 1; k < std::min(rows, i + band); ++k) x[i] -= at(problem, i, k) * x[k];
        x[i] /= at(problem, i, i);
      }
      for (int k = 0; k < rows; ++k) {
        for (int i = std::max(0, k - band + 1); i < k; ++i) {
          x[k] -= at(problem, i, k) / at(problem, k, k) * x[i];
        }
      }
    }
  }
};

namespace {

std::set<const void*> live;

template <class Object>
cudssStatus_t create(Object** result, const Object& object) {
  live.insert(*result = new Object(object));
  count("live objects");
  return CUDSS_STATUS_SUCCESS;
}

template <class Object>
cudssStatus_t destroy(Object* object, const char* call) {
  if (live.erase(object) == 0) fail(std::string(call) + " of something that does not exist");
  delete object;
  count("live objects", -1);
  return call_fails(call) ? CUDSS_STATUS_INTERNAL_ERROR : CUDSS_STATUS_SUCCESS;
}

template <class... Objects>
bool exist(const Objects*... objects) {
  return (live.count(objects) && ...);
}

template <class Value>
bool read(Value& target, const void* value, std::size_t bytes) {
  if (value && bytes == sizeof(Value)) target = *static_cast<const Value*>(value);
  return value && bytes == sizeof(Value);
}

}  // namespace

#define BEGIN_CALL \
  if (call_fails(__func__)) return CUDSS_STATUS_INTERNAL_ERROR
#define REQUIRE(condition)                                          \
  if (!(condition)) {                                               \
    std::fprintf(stderr, "%s requires %s\n", __func__, #condition); \
    return CUDSS_STATUS_INVALID_VALUE;                              \
  }

// A handle that has been written must be destroyed, even after an error.
cudssStatus_t cudssCreate(cudssHandle_t* handle) {
  create(handle, {});
  return call_fails(__func__) ? CUDSS_STATUS_EXECUTION_FAILED : CUDSS_STATUS_SUCCESS;
}

cudssStatus_t cudssDestroy(cudssHandle_t handle) {
  REQUIRE(exist(handle) && handle->data_objects == 0);
  return destroy(handle, __func__);
}

cudssStatus_t cudssSetStream(cudssHandle_t handle, cudaStream_t stream) {
  BEGIN_CALL;
  REQUIRE(exist(handle));
  handle->stream = stream;
  return CUDSS_STATUS_SUCCESS;
}

cudssStatus_t cudssConfigCreate(cudssConfig_t* config) {
  BEGIN_CALL;
  return create(config, {});
}

cudssStatus_t cudssConfigDestroy(cudssConfig_t config) { return destroy(config, __func__); }

cudssStatus_t cudssConfigSet(cudssConfig_t config, cudssConfigParam_t parameter, const void* value,
                             size_t bytes) {
  BEGIN_CALL;
  REQUIRE(exist(config));
  if (parameter == CUDSS_CONFIG_UBATCH_SIZE) {
    REQUIRE(read(config->batch, value, bytes) && config->batch > 0);
  } else if (parameter == CUDSS_CONFIG_PIVOT_TYPE) {
    REQUIRE(read(config->pivoting, value, bytes));
  } else if (parameter == CUDSS_CONFIG_PIVOT_EPSILON) {
    REQUIRE(read(config->epsilon, value, bytes) && config->epsilon > 0.0);
  } else {
    REQUIRE(parameter == CUDSS_CONFIG_MATCHING_ALG && read(config->matching, value, bytes));
  }
  return CUDSS_STATUS_SUCCESS;
}

cudssStatus_t cudssDataCreate(const cudssHandle_t handle, cudssData_t* data) {
  BEGIN_CALL;
  REQUIRE(exist(handle));
  ++handle->data_objects;
  return create(data, {handle});
}

cudssStatus_t cudssDataDestroy(cudssHandle_t handle, cudssData_t data) {
  REQUIRE(exist(handle, data) && data->handle == handle);
  --handle->data_objects;
  return destroy(data, __func__);
}

cudssStatus_t cudssDataGet(const cudssHandle_t handle, const cudssData_t data,
                           cudssDataParam_t parameter, void* value, size_t bytes, size_t* written) {
  BEGIN_CALL;
  REQUIRE(exist(handle, data) && data->handle == handle && data->factored);
  REQUIRE(parameter == CUDSS_DATA_INFO && bytes == sizeof(int) && !on_device(value, bytes));
  if (cudaStreamSynchronize(handle->stream) != cudaSuccess) return CUDSS_STATUS_EXECUTION_FAILED;
  *static_cast<int*>(value) = call_fails("device error") ? 7 : data->info;
  *written = bytes;
  return CUDSS_STATUS_SUCCESS;
}

cudssStatus_t cudssMatrixCreateDn(cudssMatrix_t* matrix, int64_t rows, int64_t columns,
                                  int64_t stride, const void* values, cudaDataType_t type,
                                  cudssLayout_t layout) {
  BEGIN_CALL;
  REQUIRE(rows > 0 && columns == 1 && stride == rows);
  REQUIRE(type == CUDA_R_64F && layout == CUDSS_LAYOUT_COL_MAJOR);
  return create(matrix, {rows, rows, nullptr, nullptr, (double*)values});
}

cudssStatus_t cudssMatrixCreateCsr(cudssMatrix_t* matrix, int64_t rows, int64_t columns,
                                   int64_t entries, const void* starts, const void* ends,
                                   const void* indices, const void* values,
                                   cudaDataType_t start_type, cudaDataType_t index_type,
                                   cudaDataType_t value_type, cudssMatrixType_t type,
                                   cudssMatrixViewType_t view, cudssIndexBase_t base) {
  BEGIN_CALL;
  REQUIRE(rows > 0 && columns == rows && entries >= rows && ends == nullptr);
  REQUIRE(start_type == CUDA_R_32I && index_type == CUDA_R_32I && value_type == CUDA_R_64F);
  REQUIRE(type == CUDSS_MTYPE_SYMMETRIC && view == CUDSS_MVIEW_UPPER && base == CUDSS_BASE_ZERO);
  REQUIRE(on_device(starts, sizeof(int) * (rows + 1)) && on_device(indices, sizeof(int) * entries));
  return create(matrix, {rows, entries, (const int*)starts, (const int*)indices, (double*)values});
}

cudssStatus_t cudssMatrixDestroy(cudssMatrix_t matrix) { return destroy(matrix, __func__); }

cudssStatus_t cudssExecute(cudssHandle_t handle, int phase, const cudssConfig_t config,
                           cudssData_t data, const cudssMatrix_t matrix, cudssMatrix_t solution,
                           const cudssMatrix_t right_side) {
  BEGIN_CALL;
  REQUIRE(exist(handle, config, data, matrix, solution, right_side) && data->handle == handle);
  REQUIRE(config->matching == CUDSS_MATCHING_ALG_NONE && config->pivoting == CUDSS_PIVOT_NONE);
  REQUIRE(matrix->starts && !solution->starts && !right_side->starts);
  REQUIRE(solution->values != right_side->values);
  for (const cudssMatrix* each : {matrix, solution, right_side}) {
    REQUIRE(each->rows == matrix->rows);
    REQUIRE(on_device(each->values, sizeof(double) * each->entries * config->batch));
  }
  std::function<void()> work;
  if (phase == CUDSS_PHASE_ANALYSIS) {
    count("analyses");
    data->analysed = true;
    data->factored = false;
    data->batch = config->batch;
    data->rows = int(matrix->rows);
    work = [data, a = *matrix] { data->analyse(a); };
  } else if (phase == CUDSS_PHASE_FACTORIZATION) {
    REQUIRE(data->analysed);
    count("factorisations");
    data->factored = true;
    work = [data, a = *matrix, epsilon = config->epsilon] { data->factor(a, epsilon); };
  } else {
    REQUIRE(phase == CUDSS_PHASE_SOLVE && data->factored);
    count("solves");
    work = [data, x = solution->values, b = right_side->values] { data->solve(x, b); };
  }
  REQUIRE(data->batch == config->batch && data->rows == matrix->rows);
  REQUIRE(enqueue(handle->stream, work));
  return CUDSS_STATUS_SUCCESS;
}
