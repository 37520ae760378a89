"""Compiles the fused kernel, and solves one QP with its PTX."""

import ctypes
import math
import os
import subprocess
import tempfile
from ctypes import c_bool, c_double, c_int, c_int64, c_size_t, c_uint32, c_void_p
from pathlib import Path
from typing import NamedTuple

import numpy as np

from turbompc_gym.solver.qp.data import Layout, Linear, Qp, Settings, result_shapes

from .block import Block, Counts
from .memory import Memory
from .syntax import read_module

SOURCES = Path(__file__).parents[2] / "native"


def _struct(**fields: type) -> type[ctypes.Structure]:
    return type("Struct", (ctypes.Structure,), {"_fields_": list(fields.items())})


# As in native/core/interface.hpp, native/cuda/jobs.hpp and launch.cu.
_Settings = _struct(
    method=c_int,
    purpose=c_int,
    active_set_first=c_bool,
    max_iterations=c_int,
    dual_tolerance=c_double,
    primal_tolerance=c_double,
    acceptable_violation=c_double,
    admm_sigma=c_double,
    admm_rho=c_double,
    admm_relaxation=c_double,
    admm_rho_interval=c_int,
    admm_rho_ratio=c_double,
    clock=c_void_p,
)
_Array = _struct(data=c_void_p, elements=c_int64, axes=c_uint32)
_QpJob = _struct(
    shape=_struct(sizes=c_int * 8, stages=c_int * len(Qp._fields)),
    settings=_Settings,
    linear=c_int,
    bounded=c_void_p,
    batch=_struct(problems=c_int, rank=c_int, sizes=c_int * 16),
    inputs=_Array * len(Qp._fields),
    outputs=_Array * 4,
    tuning=_struct(threads=c_int, shared_bytes=c_int),
)
_Launch = _struct(
    threads=c_int, shared_bytes=c_int, sizes=c_int * 2, arguments=ctypes.c_ubyte * 4096 * 2
)


class Run(NamedTuple):
    results: list[np.ndarray]  # the solution, the costates, the multipliers and the QP info
    threads: int
    counts: dict[str, Counts]  # by mangled name of function


class FusedKernel:
    def __init__(self, sources: Path = SOURCES) -> None:
        with tempfile.TemporaryDirectory() as folder:
            command = [os.environ.get("NVCC", "nvcc"), str(Path(__file__).with_name("launch.cu"))]
            command += ["-std=c++17", "-DTG_BUILD=cuda", f"-I{sources.resolve()}"]
            command += ["-arch=compute_80", "-code=compute_80", "--keep", "-shared"]
            subprocess.run(
                [*command, "-Xcompiler=-fPIC", "-o", "launch.so"], cwd=folder, check=True
            )
            self._host = ctypes.CDLL(f"{folder}/launch.so")
            self._module = read_module(Path(folder, "launch.ptx").read_text())
        (self._name,) = (name for name in self._module if "fused_qp" in name)

    def solve(self, qp: Qp, layout: Layout, settings: Settings, threads: int = 0) -> Run:
        """With no `threads`, the launch chooses them."""
        memory, launch = Memory(), _Launch()
        job = _job(memory, qp, layout, settings, threads)
        allocate = ctypes.CFUNCTYPE(c_void_p, c_size_t)(memory.allocate)
        self._host.record_launch(ctypes.byref(job), allocate, ctypes.byref(launch))
        if launch.sizes[0] != ctypes.sizeof(job):
            raise RuntimeError("the sources have another QpJob than the one that is copied here")
        arguments = [bytes(launch.arguments[i])[:size] for i, size in enumerate(launch.sizes)]
        block = Block(self._module, memory, launch.threads, launch.shared_bytes)
        counts = block.launch(self._name, arguments)
        shapes = result_shapes(layout, qp.values.shape[1])
        results = [
            memory.doubles(output.data, output.elements).reshape(shape)
            for output, shape in zip(job.outputs, shapes, strict=True)
        ]
        return Run(results, launch.threads, counts)


def _job(
    memory: Memory, qp: Qp, layout: Layout, settings: Settings, threads: int
) -> ctypes.Structure:
    job = _QpJob(settings=_Settings(**settings._asdict()), linear=Linear.CHOLESKY)
    horizon, states, variables, bounded, pinned, cones = layout
    rows = qp.general.shape[1], len(bounded)
    job.shape.sizes = horizon, states, variables, *rows, pinned, len(cones.sizes), sum(cones.sizes)
    job.shape.stages = tuple(len(array) for array in qp)
    job.bounded = memory.put(layout.table().tobytes())
    job.batch.problems = 1
    for i, array in enumerate(qp):
        job.inputs[i] = _Array(memory.put(np.asarray(array, np.float64).tobytes()), array.size)
    for i, size in enumerate(map(math.prod, result_shapes(layout, sum(rows)))):
        job.outputs[i] = _Array(memory.allocate(8 * size), size)
    job.tuning = threads, 2**31 - 1
    return job
