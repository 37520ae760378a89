#include "cudss_plan.hpp"

#include <algorithm>
#include <exception>
#include <limits>
#include <list>
#include <mutex>
#include <utility>

#include "status.hpp"

namespace turbompc::cuda {
namespace {

constexpr int kKeptPlans = 8;  // for each device
// cuDSS replaces smaller pivots. Its default, 1e-13, is above sigma / rho in the Newton method.
constexpr double kSmallestPivot = 1e-30;

void check(cudssStatus_t status, const char* call) {
  if (status == CUDSS_STATUS_SUCCESS) return;
  static const char* const names[] = {"SUCCESS",        "NOT_INITIALIZED", "ALLOC_FAILED",
                                      "INVALID_VALUE",  "NOT_SUPPORTED",   "EXECUTION_FAILED",
                                      "INTERNAL_ERROR", "IR_FAILED"};
  const unsigned code = status;
  throw std::runtime_error(std::string(call) + " failed with CUDSS_STATUS_" +
                           (code < std::size(names) ? names[code] : std::to_string(code)));
}

struct IdlePlans {
  std::mutex mutex;
  std::list<std::unique_ptr<CudssPlan>> plans;  // the last one used comes first
};

// Never destroyed: at exit, CUDA may already have shut down.
IdlePlans& idle_plans() {
  static IdlePlans* const idle = new IdlePlans;
  return *idle;
}

}  // namespace

void CudssPlan::borrow(const Device& device, const Pattern& pattern, int problems,
                       const std::function<void(CudssPlan&)>& body) {
  if (std::int64_t{problems} * pattern.entries() > std::numeric_limits<int>::max()) {
    throw std::length_error("cuDSS takes at most 2^31 matrix entries: use a smaller batch");
  }
  const int ordinal = current_device();
  IdlePlans& idle = idle_plans();
  const auto take_first = [&](auto&& matches) {
    const std::lock_guard lock(idle.mutex);
    std::unique_ptr<CudssPlan> taken;
    const auto found = std::find_if(idle.plans.begin(), idle.plans.end(), [&](const auto& plan) {
      return plan->device_ == ordinal && matches(*plan);
    });
    if (found != idle.plans.end()) {
      taken = std::move(*found);
      idle.plans.erase(found);
    }
    return taken;
  };

  // A plan that meets an error is destroyed, and not put back.
  std::unique_ptr<CudssPlan> plan = take_first([&](const CudssPlan& candidate) {
    const Pattern& other = candidate.exchange_.pattern;
    return candidate.problems_ == problems && other.nodes == pattern.nodes &&
           other.n == pattern.n && other.coupled == pattern.coupled;
  });
  if (plan) {
    plan->use_stream(device.stream);
  } else {
    int seen = 0;
    if (const auto stale = take_first([&](const CudssPlan&) { return ++seen == kKeptPlans; })) {
      stale->release();
    }
    plan.reset(new CudssPlan(ordinal, pattern, problems));
    plan->create(device.stream);
  }
  body(*plan);
  if (plan->factored_) plan->check_info();
  const std::lock_guard lock(idle.mutex);
  idle.plans.push_front(std::move(plan));
}

CudssPlan::CudssPlan(int device, const Pattern& pattern, int problems)
    : device_(device), problems_(problems), exchange_{pattern, {}, {}, {}, {}, {}} {}

// Only a plan that is already reporting an error has anything left to release here.
CudssPlan::~CudssPlan() {
  try {
    if (!allocations_.empty()) wait();
  } catch (const std::exception&) {
  }
  try {
    release();
  } catch (const std::exception&) {
  }
}

bool CudssPlan::solve_if_asked() {
  check(cudaMemcpyAsync(&signals_, exchange_.signals, sizeof(int), cudaMemcpyDeviceToHost, stream_),
        "cudaMemcpyAsync");
  check(cudaMemsetAsync(exchange_.signals, 0, sizeof(int), stream_), "cudaMemsetAsync");
  wait();
  if (signals_ & kNewValues) factored_ = false;
  if (!(signals_ & kUnfinished)) return false;
  if (!factored_) {
    execute(CUDSS_PHASE_FACTORIZATION, "cudssExecute (factorisation)");
    check_info();
    factored_ = true;
  }
  execute(CUDSS_PHASE_SOLVE, "cudssExecute (solve)");
  return true;
}

template <class T>
T* CudssPlan::allocate(std::size_t count) {
  void*& memory = allocations_.emplace_back();
  check(cudaMalloc(&memory, sizeof(T) * count), "cudaMalloc");
  check(cudaMemsetAsync(memory, 0, sizeof(T) * count, stream_), "cudaMemsetAsync");
  return static_cast<T*>(memory);
}

void CudssPlan::create(cudaStream_t stream) {
  const int rows = exchange_.pattern.rows(), entries = exchange_.pattern.entries();
  const std::size_t count = problems_;
  check(cudssCreate(&handle_), "cudssCreate");
  use_stream(stream);
  starts_ = allocate<int>(rows + 1);
  indices_ = allocate<int>(entries);
  exchange_.values = allocate<double>(count * entries);
  exchange_.right_sides = allocate<double>(count * rows);
  exchange_.solutions = allocate<double>(count * rows);
  exchange_.definite = allocate<int>(count);
  exchange_.signals = allocate<int>(1);
  upload_identities();

  check(cudssConfigCreate(&config_), "cudssConfigCreate");
  const auto set = [&](cudssConfigParam_t parameter, auto value) {
    check(cudssConfigSet(config_, parameter, &value, sizeof(value)), "cudssConfigSet");
  };
  set(CUDSS_CONFIG_UBATCH_SIZE, problems_);
  // As in the fused kernel. The default, Bunch-Kaufman, is not offered with every setting.
  set(CUDSS_CONFIG_PIVOT_TYPE, CUDSS_PIVOT_NONE);
  set(CUDSS_CONFIG_PIVOT_EPSILON, kSmallestPivot);
  // A matching would tie the analysis to the values that it was made with.
  set(CUDSS_CONFIG_MATCHING_ALG, CUDSS_MATCHING_ALG_NONE);
  check(cudssDataCreate(handle_, &data_), "cudssDataCreate");
  // Symmetric, not positive definite: a derivative's S may be indefinite, and shares the analysis.
  check(cudssMatrixCreateCsr(&matrix_, rows, rows, entries, starts_, nullptr, indices_,
                             exchange_.values, CUDA_R_32I, CUDA_R_32I, CUDA_R_64F,
                             CUDSS_MTYPE_SYMMETRIC, CUDSS_MVIEW_UPPER, CUDSS_BASE_ZERO),
        "cudssMatrixCreateCsr");
  const auto wrap = [&](cudssMatrix_t& vector, const double* values) {
    check(cudssMatrixCreateDn(&vector, rows, 1, rows, values, CUDA_R_64F, CUDSS_LAYOUT_COL_MAJOR),
          "cudssMatrixCreateDn");
  };
  wrap(right_sides_, exchange_.right_sides);
  wrap(solutions_, exchange_.solutions);
  execute(CUDSS_PHASE_ANALYSIS, "cudssExecute (analysis)");
}

void CudssPlan::use_stream(cudaStream_t stream) {
  stream_ = stream;
  check(cudssSetStream(handle_, stream), "cudssSetStream");
}

// cuDSS factors every problem, so those that are skipped or have failed need a regular matrix too.
void CudssPlan::upload_identities() {
  const Pattern& pattern = exchange_.pattern;
  std::vector<int> starts, indices;
  for (int t = 0; t < pattern.nodes; ++t) {
    for (int i = 0; i < pattern.n; ++i) {
      starts.push_back(pattern.position(t, i, i));
      for (int j = i; j < pattern.columns(t); ++j) indices.push_back(t * pattern.n + j);
    }
  }
  std::vector<double> values(problems_ * indices.size());
  for (std::size_t first = 0; first < values.size(); first += indices.size()) {
    for (const int start : starts) values[first + start] = 1.0;
  }
  starts.push_back(pattern.entries());
  // A copy from pageable memory has read its source by the time that it returns.
  const auto upload = [&](auto* target, const auto& source) {
    check(cudaMemcpyAsync(target, source.data(), sizeof(*target) * source.size(),
                          cudaMemcpyHostToDevice, stream_),
          "cudaMemcpyAsync");
  };
  upload(starts_, starts);
  upload(indices_, indices);
  upload(exchange_.values, values);
  wait();
}

void CudssPlan::execute(cudssPhase_t phase, const char* name) {
  check(cudssExecute(handle_, phase, config_, data_, matrix_, solutions_, right_sides_), name);
}

// cudssExecute returns before its kernels run, and their errors arrive here.
void CudssPlan::check_info() {
  int info = 0;
  std::size_t written = 0;
  check(cudssDataGet(handle_, data_, CUDSS_DATA_INFO, &info, sizeof(info), &written),
        "cudssDataGet");
  if (info != 0) throw std::runtime_error("cuDSS reports device error " + std::to_string(info));
}

void CudssPlan::wait() const { check(cudaStreamSynchronize(stream_), "cudaStreamSynchronize"); }

// Releases everything, and then throws the first error.
void CudssPlan::release() {
  std::exception_ptr first;
  const auto destroy = [&](auto& object, auto function, const char* call) {
    try {
      if (object) check(function(std::exchange(object, nullptr)), call);
    } catch (const std::exception&) {
      if (!first) first = std::current_exception();
    }
  };
  for (cudssMatrix_t* matrix : {&solutions_, &right_sides_, &matrix_}) {
    destroy(*matrix, cudssMatrixDestroy, "cudssMatrixDestroy");
  }
  destroy(
      data_, [&](cudssData_t data) { return cudssDataDestroy(handle_, data); }, "cudssDataDestroy");
  destroy(config_, cudssConfigDestroy, "cudssConfigDestroy");
  destroy(handle_, cudssDestroy, "cudssDestroy");
  for (void*& memory : allocations_) destroy(memory, cudaFree, "cudaFree");
  allocations_.clear();
  if (first) std::rethrow_exception(first);
}

}  // namespace turbompc::cuda
