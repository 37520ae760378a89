// The part of cuDSS 1.x's interface that cudss_plan.cpp uses.
//
// An isolated build cannot see the wheels that an extra installs, so it has no cudss.h. The tests
// check that these declarations give the same machine code as the real ones.
#pragma once

#if defined(TG_CUDSS_HEADER)
#include <cudss.h>
#else
#include <cuda_runtime.h>
#include <library_types.h>

#include <cstddef>
#include <cstdint>

using cudssHandle_t = struct cudssContext*;
using cudssConfig_t = struct cudssConfig*;
using cudssData_t = struct cudssData*;
using cudssMatrix_t = struct cudssMatrix*;

enum cudssStatus_t : unsigned { CUDSS_STATUS_SUCCESS = 0 };
enum cudssConfigParam_t {
  CUDSS_CONFIG_MATCHING_ALG = 3,
  CUDSS_CONFIG_PIVOT_TYPE = 7,
  CUDSS_CONFIG_PIVOT_EPSILON = 9,
  CUDSS_CONFIG_UBATCH_SIZE = 18
};
enum cudssDataParam_t { CUDSS_DATA_INFO = 0 };
enum cudssPhase_t {
  CUDSS_PHASE_ANALYSIS = 3,
  CUDSS_PHASE_FACTORIZATION = 4,
  CUDSS_PHASE_SOLVE = 1008
};
enum cudssMatchingAlg_t { CUDSS_MATCHING_ALG_NONE = 0 };
enum cudssPivotType_t { CUDSS_PIVOT_NONE = 1 };
enum cudssMatrixType_t { CUDSS_MTYPE_SYMMETRIC = 1 };
enum cudssMatrixViewType_t { CUDSS_MVIEW_UPPER = 2 };
enum cudssIndexBase_t { CUDSS_BASE_ZERO = 0 };
enum cudssLayout_t { CUDSS_LAYOUT_COL_MAJOR = 0 };

extern "C" {
cudssStatus_t cudssCreate(cudssHandle_t*);
cudssStatus_t cudssDestroy(cudssHandle_t);
cudssStatus_t cudssSetStream(cudssHandle_t, cudaStream_t);
cudssStatus_t cudssConfigCreate(cudssConfig_t*);
cudssStatus_t cudssConfigSet(cudssConfig_t, cudssConfigParam_t, const void*, std::size_t);
cudssStatus_t cudssConfigDestroy(cudssConfig_t);
cudssStatus_t cudssDataCreate(cudssHandle_t, cudssData_t*);
cudssStatus_t cudssDataGet(cudssHandle_t, cudssData_t, cudssDataParam_t, void*, std::size_t,
                           std::size_t* written);
cudssStatus_t cudssDataDestroy(cudssHandle_t, cudssData_t);
cudssStatus_t cudssMatrixCreateDn(cudssMatrix_t*, std::int64_t rows, std::int64_t columns,
                                  std::int64_t stride, const void* values, cudaDataType_t,
                                  cudssLayout_t);
cudssStatus_t cudssMatrixCreateCsr(cudssMatrix_t*, std::int64_t rows, std::int64_t columns,
                                   std::int64_t entries, const void* starts, const void* ends,
                                   const void* indices, const void* values,
                                   cudaDataType_t start_type, cudaDataType_t index_type,
                                   cudaDataType_t value_type, cudssMatrixType_t,
                                   cudssMatrixViewType_t, cudssIndexBase_t);
cudssStatus_t cudssMatrixDestroy(cudssMatrix_t);
cudssStatus_t cudssExecute(cudssHandle_t, int phase, cudssConfig_t, cudssData_t, cudssMatrix_t,
                           cudssMatrix_t solution, cudssMatrix_t right_side);
}
#endif
