"""Prints and compiles a problem's kernel, and calls it as native/bindings/cuda_call.hpp expects."""

import hashlib
from collections.abc import Collection, Mapping, Sequence

import jax
import jax.numpy as jnp
import numpy as np

from ....compiler.gpu import images
from ....compiler.gpu.toolchain import CompileError
from ....compiler.source.unit import Unit
from ....compiler.terms import VARIABLES
from ....runtime.batching import batch_shape, call_native
from ....runtime.native import native
from ..description import Subject
from ..operands import GIVEN, Named, result_shapes
from ..printed import PrintedSolves

MOST_FURTHER = 128  # kMostFurther of native/cuda/whole_job.hpp


def solve(
    subject: Subject,
    rank: int,
    named: Named,
    architectures: Collection[int],
    tuning: Mapping[str, int],
) -> Sequence[jax.Array]:
    """The call holds its machine code, so a program from JAX's cache needs nothing else."""
    printed = PrintedSolves(Unit(), on_gpu=True)
    solve = printed.add(subject, named["known"].shape[-1], named[VARIABLES].size > 0)
    if len(solve.further) > MOST_FURTHER:
        raise CompileError(
            f"its functions read {len(solve.further)} arrays, and a kernel takes {MOST_FURTHER}"
        )
    source = images.source_file(printed.text())
    code = {f"sm_{x}": images.image(source, x) for x in sorted(architectures)}
    key = np.frombuffer(hashlib.sha256(b"".join(code.values())).digest(), np.int64)[0]
    pieces = native.block_sizes(solve.nlp.attributes())
    sizes = dict(zip(("linear_size", "qp_size", "sqp_size"), pieces, strict=True))

    arrays = [named[name].astype(float) for name in (*GIVEN, *solve.further)]
    attributes = {"key": key, **code, **sizes, **tuning}
    found = call_native(
        "turbompc_cuda_solve", result_shapes(subject), rank, [], arrays, **attributes
    )
    # Lanes that differ only in what the call does not read share one result.
    batch = batch_shape(rank, list(named.values()))
    return [jnp.broadcast_to(array, batch + array.shape[rank:]) for array in found]
