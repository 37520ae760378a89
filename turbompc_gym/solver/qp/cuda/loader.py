"""Loads the CUDA libraries when they are first needed, and trusts them only after a self-check.

TURBOMPC_CUDA_THREADS sets the threads of a block, and TURBOMPC_CUDA_SHARED_BYTES caps the shared
memory that its workspace takes.
"""

import ctypes
import functools
import importlib.util
import os
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Literal

import jax

from ...runtime.native import native
from . import self_check

Library = Literal["cuda", "cudss"]

_THREADS = range(32, 257, 32)
_ANY_BYTES = 2**31 - 1


def devices() -> list[jax.Device]:
    try:
        return jax.local_devices(backend="cuda")
    except RuntimeError:
        return []


def tuning() -> dict[str, int]:
    """The attributes that every CUDA call takes."""
    threads = os.environ.get("TURBOMPC_CUDA_THREADS")
    shared = os.environ.get("TURBOMPC_CUDA_SHARED_BYTES") or str(_ANY_BYTES)
    if threads and not (threads.isdecimal() and int(threads) in _THREADS):
        raise ValueError(
            f"TURBOMPC_CUDA_THREADS must be a multiple of 32 from 32 to 256, not {threads!r}"
        )
    if not shared.isdecimal():
        raise ValueError(f"TURBOMPC_CUDA_SHARED_BYTES must be a number of bytes, not {shared!r}")
    return {"threads": int(threads or 0), "shared_bytes": min(int(shared), _ANY_BYTES)}


def require(library: Library) -> None:
    if fault := find_fault(library):
        raise RuntimeError(f"the CUDA solver cannot be used: {fault}")


def is_usable(library: Library) -> bool:
    """Warns if it is not."""
    if fault := find_fault(library):
        warnings.warn(
            f"the CUDA solver is NOT used, and the much slower JAX back end runs instead: {fault}",
            RuntimeWarning,
            stacklevel=2,
        )
    return not fault


@functools.cache
def find_fault(library: Library) -> str | None:
    """Why the library must not be used on this machine's GPUs, if there is a reason.

    With no GPU there is none: the program is being exported for another machine.
    """
    kinds = {device.device_kind: device for device in devices()}
    if not kinds:
        return None
    if not library_path(library).exists():
        return "it was not built; install again with nvcc on PATH and TURBOMPC_CUDA=ON"
    try:
        load(library)
    except OSError as error:
        return str(error)
    # The caller may be in the middle of a trace, and a new thread is in none.
    with ThreadPoolExecutor(1) as thread:
        for kind, device in kinds.items():
            if found := thread.submit(self_check.disagreement, library, device).result():
                return f"the self-check FAILED on {kind}: {found}"
    return None


def describe(library: Library) -> str:
    """A line for `turbompc-gym doctor`. It runs the self-check."""
    if not devices():
        built = "built" if library_path(library).exists() else "not built"
        return f"{built}; no self-check, as JAX sees no GPU"
    fault = find_fault(library)
    return f"not usable: {fault}" if fault else "the self-check passed"


def library_path(library: Library) -> Path:
    return Path(native.__file__ or "").with_name(f"libturbompc_{library}.so")


def load(library: Library) -> None:
    if library == "cudss":
        _load_cudss()
    loaded = ctypes.CDLL(str(library_path(library)))
    for target in (f"turbompc_{library}_qp", f"turbompc_{library}_system"):
        jax.ffi.register_ffi_target(target, jax.ffi.pycapsule(loaded[target]), platform="CUDA")


def _load_cudss() -> None:
    """The wheel of the same CUDA as JAX's plugin, or else the system's library."""
    nvidia = importlib.util.find_spec("nvidia")
    wheels = [
        Path(folder, f"cu{major}", "lib", "libcudss.so.1")
        for major in (13, 12)
        if importlib.util.find_spec(f"jax_cuda{major}_plugin")
        for folder in (nvidia and nvidia.submodule_search_locations) or ()
    ]
    path = next((str(wheel) for wheel in wheels if wheel.exists()), "libcudss.so.1")
    try:
        ctypes.CDLL(path, ctypes.RTLD_GLOBAL)
    except OSError as error:
        raise OSError(
            f"cuDSS 1 did not load ({error}); the cuda12 and cuda13 extras install it"
        ) from None
