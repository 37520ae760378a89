"""A sum over stages as one call, which JAX can batch, and differentiate to any order.

On a CPU the terms on graphs run as machine code, and their derivatives are taken on the graphs.
Other terms, and other platforms, use the same terms in plain JAX. Nothing is built, traced or
compiled for a call unless it is lowered.
"""

import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from ..runtime.batching import Shape, batch_shape, call_batched, call_native, map_lanes
from .graph_term import GraphTerm, Layout
from .machine.program import assemble
from .sloped import Source

Arrays = dict[Source, jax.Array]
InXla = Callable[[Arrays], Arrays]


class Array(NamedTuple):
    """The type of an input or an output, for one lane."""

    shape: tuple[int, ...]
    dtype: np.dtype
    staged: bool  # its first axis has the rows; otherwise all of it is one row

    @property
    def layout(self) -> Layout:
        rows = self.shape[0] if self.staged else 1
        return Layout(rows, math.prod(self.shape[self.staged :]))


@dataclass(frozen=True, eq=False, repr=False)
class Sums:
    inputs: Mapping[Source, Array]
    outputs: Mapping[Source, Array]
    on_graphs: Callable[[], Sequence[GraphTerm]]
    the_rest: InXla | None  # the sums of the terms that are not on graphs
    whole: InXla
    _derived: dict[Hashable, "Sums"] = field(default_factory=dict)

    def __call__(self, arrays: Mapping[Source, jax.Array], wanted: ArrayLike = True) -> Arrays:
        """The sums are unspecified on a lane that is not `wanted`."""
        given = (arrays[source] for source in self.inputs)
        sums = call_batched(self, jnp.asarray(wanted, bool), *given)
        return dict(zip(self.outputs, sums, strict=True))

    @property
    def shapes(self) -> Sequence[Shape]:
        return [jax.ShapeDtypeStruct(array.shape, array.dtype) for array in self.outputs.values()]

    @cached_property
    def terms(self) -> Sequence[GraphTerm]:
        return self.on_graphs()

    def tangent(self, moved: tuple[int, ...]) -> "Sums":
        sources = self._sources(moved)
        names = {source: ("tangent", len(self.inputs), source) for source in sources}

        def in_xla(function: InXla, arrays: Arrays) -> Arrays:
            primals, tangents = [arrays[x] for x in sources], [arrays[names[x]] for x in sources]
            found = jax.jvp(partial(self._moving, function, arrays, sources), [primals], [tangents])
            return dict(zip(self.outputs, found[1], strict=True))

        inputs = {names[source]: self.inputs[source] for source in sources}
        return self._derive(moved, inputs, self.outputs, lambda term: term.tangent(names), in_xla)

    def pullback(self, moved: tuple[int, ...], given: tuple[int, ...]) -> "Sums":
        sources, results = self._sources(moved), [list(self.outputs)[i] for i in given]
        names = {result: ("cotangent", len(self.inputs), result) for result in results}

        def in_xla(function: InXla, arrays: Arrays) -> Arrays:
            def chosen(primals: list[jax.Array]) -> list[jax.Array]:
                return [self._moving(function, arrays, sources, primals)[i] for i in given]

            pull_back = jax.vjp(chosen, [arrays[source] for source in sources])[1]
            return dict(zip(sources, *pull_back([arrays[x] for x in names.values()]), strict=True))

        def on_graph(term: GraphTerm) -> GraphTerm:
            return term.pullback(set(sources), names)

        inputs = {names[result]: self.outputs[result] for result in results}
        outputs = {source: self.inputs[source] for source in sources}
        return self._derive((moved, given), inputs, outputs, on_graph, in_xla)

    def run(self, platform: str, rank: int, *arrays: jax.Array) -> Sequence[jax.Array]:
        if platform != "cpu" or not self.terms:
            return map_lanes(partial(self._in_xla, self.whole), rank, *arrays)
        sums = self._in_machine_code(rank, *arrays)
        if self.the_rest is None:
            return sums
        rest = map_lanes(partial(self._in_xla, self.the_rest), rank, *arrays)
        return [one + other for one, other in zip(sums, rest, strict=True)]

    def _sources(self, positions: Sequence[int]) -> list[Source]:
        """The call's first array says which lanes are wanted."""
        return [list(self.inputs)[position - 1] for position in positions]

    def _moving(
        self, function: InXla, arrays: Arrays, sources: list[Source], moved: list[jax.Array]
    ) -> list[jax.Array]:
        sums = function(arrays | dict(zip(sources, moved, strict=True)))
        return [sums[name] for name in self.outputs]

    def _derive(
        self,
        key: Hashable,
        further: Mapping[Source, Array],
        outputs: Mapping[Source, Array],
        on_graph: Callable[[GraphTerm], GraphTerm],
        in_xla: Callable[[InXla, Arrays], Arrays],
    ) -> "Sums":
        derived = Sums(
            {**self.inputs, **further},
            outputs,
            lambda: [on_graph(term) for term in self.terms],
            self.the_rest and partial(in_xla, self.the_rest),
            partial(in_xla, self.whole),
        )
        return self._derived.setdefault(key, derived)

    def _in_xla(self, function: InXla, wanted: jax.Array, *arrays: jax.Array) -> list[jax.Array]:
        return self._moving(function, dict(zip(self.inputs, arrays, strict=True)), [], [])

    def _in_machine_code(self, rank: int, wanted: jax.Array, *arrays: jax.Array) -> list[jax.Array]:
        layouts = {name: array.layout for name, array in self.outputs.items()}
        program = assemble(self.terms, layouts)
        given = dict(zip(self.inputs, arrays, strict=True))
        read = [
            given[x].astype(float).reshape(given[x].shape[:rank] + self.inputs[x].layout)
            for x in program.inputs
        ]
        sums = call_native(
            "turbompc_run_sums",
            [tuple(layout) for layout in layouts.values()],
            rank,
            [program.words, program.constants],
            [wanted, *read],
            slots=np.int64(program.slots),
        )
        # Lanes that differ only in what the terms do not read share one evaluation.
        batch = batch_shape(rank, [wanted, *arrays])
        return [
            jnp.broadcast_to(total.reshape(total.shape[:rank] + shape), batch + shape).astype(dtype)
            for total, (shape, dtype, _) in zip(sums, self.outputs.values(), strict=True)
        ]
