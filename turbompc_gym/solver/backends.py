"""Says which back ends this machine has."""

import os

import jax

from .nlp.whole import gpu
from .qp.cuda import loader as cuda
from .runtime.native import native


def describe_backends() -> dict[str, str]:
    """Labelled lines about the back ends and this machine, for `turbompc-gym doctor`."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    threads = min(native.thread_limit() or cores or 1, cores or 1)
    supported = ", ".join(native.instruction_sets())
    on_gpu = ["cuda (native)"] if cuda.devices() and not cuda.find_fault("cuda") else []
    return {
        "back ends": ", ".join(["cpu (native)", *on_gpu, "jax (reference)"]),
        "cuda": cuda.describe("cuda"),
        "cuda, whole solves": gpu.describe(),
        "cudss": cuda.describe("cudss"),
        "devices": ", ".join(map(str, jax.devices())),
        "instruction set": f"{native.instruction_set()} (this processor runs {supported})",
        "vector width": f"{native.vector_width()} doubles",
        "threads": str(threads),
    }
