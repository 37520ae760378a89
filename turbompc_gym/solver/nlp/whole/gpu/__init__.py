"""A batch's whole solves in one launch on a GPU."""

import warnings
from collections.abc import Sequence

import jax

from ....compiler.gpu.toolchain import CompileError
from ....qp.cuda import loader as cuda
from ....runtime.batching import lowered_for
from ..description import Subject
from ..operands import Named
from . import launch, self_check


def solve_on_gpu(subject: Subject, rank: int, named: Named) -> Sequence[jax.Array] | None:
    """None if the loop in XLA has to stand in."""
    target = lowered_for()
    architectures = {cuda.architecture(device) or 0 for device in target or cuda.devices()} - {0}
    # An export must run on any GPU. And the loop itself reports a library that is unusable.
    if target is None or not architectures or cuda.find_fault("cuda"):
        return None
    if not (fault := find_fault()):
        try:
            return launch.solve(subject, rank, named, architectures, cuda.tuning())
        except CompileError as error:
            fault = str(error)
    warnings.warn(
        f"this solve is NOT one launch, and the slower loop in XLA runs instead: {fault}",
        RuntimeWarning,
        stacklevel=2,
    )
    return None


def find_fault() -> str | None:
    try:
        return cuda.self_check_fault("whole solves", self_check.comparisons)
    except CompileError as error:
        return str(error)


def describe() -> str:
    """A line for `turbompc-gym doctor`. It runs the self-check."""
    if not cuda.devices():
        return "no self-check, as JAX sees no GPU"
    fault = cuda.find_fault("cuda") or find_fault()
    return f"not usable: {fault}" if fault else "the self-check passed"
