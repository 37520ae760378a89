"""Adds up shares in machine code, as far as their functions fit graphs, and the rest in XLA."""

from collections.abc import Sequence
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from ..compiler.graph_term import GraphTerm
from ..compiler.sloped import Source
from ..compiler.sums import Array, Arrays, Sums
from ..compiler.terms import POINT_SOURCES, ParameterLeaves, Point, Shapes, add_up
from .graph_terms import on_graph
from .jax_terms import in_jax
from .scaled_problem import ScaledProblem
from .shares import Share


def add_up_natively(
    nlp: ScaledProblem,
    shares: Sequence[Share],
    shapes: Shapes,
    leaves: ParameterLeaves,
    point: Point,
    wanted: ArrayLike,
    shared: bool,
) -> dict[str, jax.Array]:
    """With `shared`, the sums are batched only if something that they depend on is."""
    if shared and not all(map(_fits, shares)):
        return add_up([in_jax(nlp, share) for share in shares], shapes, leaves, point)
    arrays: Arrays = {**dict(zip(POINT_SOURCES, point, strict=True)), **data_of(shares, leaves)}
    key = (
        tuple(shapes.items()),
        *(
            (x.names, x.only_finite, x.row_range, len(x.stages), x.function and x.function.key)
            for x in shares
        ),
    )
    if key not in nlp.sums:
        nlp.sums[key] = _sums(nlp, shares, shapes, arrays, len(leaves))
    if shared:
        read = set().union(*(term.sources() for term in nlp.sums[key].terms))
        arrays |= _stand_ins(shares, leaves, read)
    return {str(name): total for name, total in nlp.sums[key](arrays, wanted).items()}


def data_of(shares: Sequence[Share], leaves: ParameterLeaves) -> Arrays:
    """All that these shares' graphs may read, beside the point."""
    arrays: Arrays = dict(enumerate(leaves))
    for share in shares:
        arrays |= share.function.further_inputs(leaves, share.stages) if share.function else {}
    return arrays


def type_of(source: Source, array: jax.Array) -> Array:
    """A leaf of the parameters, which has a number for its name, is one row."""
    return Array(array.shape, array.dtype, not isinstance(source, int))


def _fits(share: Share) -> bool:
    return share.function is None or share.function.scalar is not None


def _sums(
    nlp: ScaledProblem, shares: Sequence[Share], shapes: Shapes, arrays: Arrays, leaves: int
) -> Sums:
    def on_graphs() -> list[GraphTerm]:
        for share in shares:
            if share.function and not (nlp.affine and nlp.quadratic):  # XLA does those well
                share.function.warn_if_slow()
        return [on_graph(nlp, share) for share in filter(_fits, shares)]

    def in_xla(chosen: Sequence[Share], arrays: Arrays) -> Arrays:
        given = tuple(arrays[i] for i in range(leaves)), tuple(arrays[x] for x in POINT_SOURCES)
        return {**add_up([in_jax(nlp, share) for share in chosen], shapes, *given)}

    inputs = {source: type_of(source, array) for source, array in arrays.items()}
    outputs = {name: Array(shape, np.dtype(float), True) for name, shape in shapes.items()}
    rest = [share for share in shares if not _fits(share)]
    the_rest = partial(in_xla, rest) if rest else None
    return Sums(inputs, {**outputs}, on_graphs, the_rest, partial(in_xla, shares))


def _stand_ins(shares: Sequence[Share], leaves: ParameterLeaves, read: set[Source]) -> Arrays:
    """Constants for the leaves that make no difference, and for the further inputs from them."""
    functions = [(share.function, share.stages) for share in shares if share.function]
    idle = {
        i: jnp.ones(leaf.shape, leaf.dtype)
        for i, leaf in enumerate(leaves)
        if i not in read and jnp.issubdtype(leaf.dtype, jnp.number)
        if all(read.isdisjoint(function.further_from([i])) for function, _ in functions)
    }
    arrays: Arrays = {**idle}
    for function, stages in functions:
        arrays |= function.further_inputs(tuple(idle.get(*x) for x in enumerate(leaves)), stages)
    return arrays
