"""Loads the native code, and says what it runs on.

TURBOMPC_INSTRUCTION_SET (avx512, avx2 or baseline) overrides the widest supported instruction set,
and TURBOMPC_THREADS caps the threads that one native call uses.
"""

import importlib
import os

import jax

from ..qp.cuda import loader as cuda

native = importlib.import_module("turbompc_gym._native")


def physical_memory() -> int:
    return native.physical_memory()


def describe_backends() -> dict[str, str]:
    """Labelled lines about the back ends and this machine, for `turbompc-gym doctor`."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    threads = min(native.thread_limit() or cores or 1, cores or 1)
    supported = ", ".join(native.instruction_sets())
    on_gpu = ["cuda (native)"] if cuda.devices() and not cuda.find_fault("cuda") else []
    return {
        "back ends": ", ".join(["cpu (native)", *on_gpu, "jax (reference)"]),
        "cuda": cuda.describe("cuda"),
        "cudss": cuda.describe("cudss"),
        "devices": ", ".join(map(str, jax.devices())),
        "instruction set": f"{native.instruction_set()} (this processor runs {supported})",
        "vector width": f"{native.vector_width()} doubles",
        "threads": str(threads),
    }


def _configure() -> None:
    for name, handler in native.handlers().items():
        jax.ffi.register_ffi_target(name, handler, platform="cpu")
    if instruction_set := os.environ.get("TURBOMPC_INSTRUCTION_SET"):
        native.select_instruction_set(instruction_set.lower())
    if threads := os.environ.get("TURBOMPC_THREADS"):
        if not threads.isdecimal() or not 0 < int(threads) < 2**16:
            raise ValueError(f"TURBOMPC_THREADS must be a positive integer, not {threads!r}")
        native.limit_threads(int(threads))


_configure()
