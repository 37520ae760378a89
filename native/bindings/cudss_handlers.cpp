// The XLA FFI handlers of libturbompc_cudss.
#include "cuda_call.hpp"

using namespace turbompc::cuda;

TG_EXPORT_HANDLER(turbompc_cudss_qp, handle_qp<solve_by_cudss>, bind_qp());
TG_EXPORT_HANDLER(turbompc_cudss_system, handle_system<solve_by_cudss>, bind_arrays());
