"""`terms.add_up` as one native call, wherever the terms and the platform allow it."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from ...api.messages import SlowPathWarning
from ...runtime.batching import Shape, batch_shape, call_batched, call_native, map_lanes
from ..graph import Unsupported
from ..terms import ParameterLeaves, Point, Shapes, Term, add_up
from .encode import Program, encode
from .scalarise import ScalarTerm


class _Compiled(NamedTuple):
    on_tape: list[ScalarTerm]
    program: Program
    in_xla: list[Term]


def add_up_fast(
    terms: Sequence[Term], shapes: Shapes, leaves: ParameterLeaves, point: Point, wanted: ArrayLike
) -> dict[str, jax.Array]:
    """The sums have no derivative, and are unspecified on a lane that is not `wanted`."""
    types = jax.tree.map(
        lambda array: jax.ShapeDtypeStruct(array.shape, array.dtype), (leaves, point)
    )
    flag = jnp.asarray(wanted, bool)
    sums = call_batched(TapeKernel(terms, shapes, *types), flag, *point, *leaves)
    return dict(zip(shapes, sums, strict=True))


@dataclass(frozen=True, eq=False, repr=False)
class TapeKernel:
    terms: Sequence[Term]
    outputs: Shapes
    leaves: ParameterLeaves
    point: Point

    @property
    def shapes(self) -> Sequence[Shape]:
        return list(self.outputs.values())

    @cached_property
    def compiled(self) -> _Compiled:
        on_tape, in_xla, inputs = [], [], len(self.point)
        for term in self.terms:
            try:
                on_tape.append(ScalarTerm(term, self.leaves, self.point, inputs))
                inputs += on_tape[-1].further_count
            except Unsupported as reason:
                in_xla.append(term)
                term.name.warn_once(
                    "slow path",
                    f"leaves the fast path because of {reason}. XLA evaluates it instead: the "
                    "result is the same, but compiling and solving may take several times longer",
                    SlowPathWarning,
                )
        return _Compiled(on_tape, encode(on_tape, list(self.outputs)), in_xla)

    def run(self, platform: str, rank: int, *arrays: jax.Array) -> Sequence[jax.Array]:
        if platform != "cpu" or not self.compiled.on_tape:
            return map_lanes(partial(self._in_xla, self.terms), rank, *arrays)
        sums = self._on_tape(rank, arrays)
        if self.compiled.in_xla:
            rest = map_lanes(partial(self._in_xla, self.compiled.in_xla), rank, *arrays)
            sums = [one + other for one, other in zip(sums, rest, strict=True)]
        return sums

    def _on_tape(self, rank: int, arrays: Sequence[jax.Array]) -> Sequence[jax.Array]:
        direct, leaves = arrays[: 1 + len(self.point)], arrays[1 + len(self.point) :]
        scalar_terms, program, _ = self.compiled

        def further_inputs(*leaves: jax.Array) -> list[jax.Array]:
            return [array for term in scalar_terms for array in term.further_inputs(leaves[1:])]

        further = map_lanes(further_inputs, rank, jnp.zeros((1,) * rank), *leaves)
        tables = [program.words, program.constants]
        sums = call_native(
            "turbompc_run_tape",
            self.shapes,
            rank,
            tables,
            [*direct, *further],
            registers=np.int64(program.registers),
        )
        # Lanes that differ only in parameters which the terms do not read share one evaluation.
        batch = batch_shape(rank, arrays)
        return [jnp.broadcast_to(total, batch + total.shape[rank:]) for total in sums]

    def _in_xla(
        self, terms: Sequence[Term], wanted: jax.Array, *arrays: jax.Array
    ) -> Sequence[jax.Array]:
        point, leaves = arrays[: len(self.point)], arrays[len(self.point) :]
        return list(add_up(terms, self.outputs, leaves, point).values())
