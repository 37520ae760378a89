// The XLA FFI handlers of the CPU back end.
#pragma once

#include "xla/ffi/api/ffi.h"

XLA_FFI_DECLARE_HANDLER_SYMBOL(TurbompcSolveQp);
XLA_FFI_DECLARE_HANDLER_SYMBOL(TurbompcPcgSystem);
XLA_FFI_DECLARE_HANDLER_SYMBOL(TurbompcRunSums);
XLA_FFI_DECLARE_HANDLER_SYMBOL(TurbompcSolve);
