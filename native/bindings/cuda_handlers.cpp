// The XLA FFI handlers of libturbompc_cuda.
#include "cuda_call.hpp"

using namespace turbompc::cuda;

TG_EXPORT_HANDLER(turbompc_cuda_qp, handle_qp<solve_fused>, bind_qp());
TG_EXPORT_HANDLER(turbompc_cuda_system, handle_system<solve_by_pcg>, bind_arrays());
TG_EXPORT_HANDLER(turbompc_cuda_solve, handle_whole, bind_arrays());
