"""The call that differentiates a batch's solutions, with their active sets held.

It is linear in its changes. In forward mode it finds how the functions' sums move, and solves the
KKT system; its transpose does the two in reverse. A higher derivative, or another platform, takes
the same steps in JAX.
"""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ...api.options import Options
from ...compiler.graph_term import GraphTerm
from ...compiler.sloped import Source
from ...compiler.sums import Array
from ...compiler.terms import POINT_SOURCES, VARIABLES
from ...qp.data import PrimalDual
from ...runtime.batching import call_batched, map_lanes, with_replaced
from ...transcription.evaluation import FIRST_ORDER, OF_COST
from ...transcription.graph_terms import on_graph
from ...transcription.native_sums import data_of
from ...transcription.scaled_problem import ScaledProblem
from ...transcription.shares import shares_of
from ...transcription.smoothness import sparing_the_start
from ..context import NlpInputs
from .description import Job, Subject, subject_of
from .native_call import NativeCall, leaves_among, point_shapes
from .operands import Named

Sizes = tuple[int, ...]

_CHANGES = ("gradient", "defects", "values", "cost")  # of the functions' sums
_FOUND = tuple(("found", name) for name in (*POINT_SOURCES, "shifts", "cost"))


class _Dot(NamedTuple):
    """The name of an array's tangent."""

    source: Source


class Changes(NamedTuple):
    """Tangents."""

    leaves: dict[int, jax.Array]
    pinned: jax.Array | None
    shifts: jax.Array | None  # what the bounds' own changes add to the held rows


class Held(NamedTuple):
    """A solution, as its derivative sees it."""

    inputs: NlpInputs
    point: PrimalDual
    wanted: jax.Array
    converged: jax.Array


# The changes of the free variables and the multipliers, and of the Lagrangian.
Response = tuple[PrimalDual, jax.Array]


def respond_whole(
    nlp: ScaledProblem,
    options: Options,
    held: Held,
    rows: tuple[jax.Array, jax.Array],
    changes: Changes,
    in_jax: Callable[[Held, Changes], Response],
) -> Response:
    """`rows` says which are held, and has their inverse weights."""
    subject, data = subject_of(nlp, options, held.inputs)
    flags = jnp.array([held.wanted, held.converged], float)
    named: Named = {**data, "pinned": held.inputs.pinned, "flags": flags}
    named |= zip(("held", "inverse weight", *POINT_SOURCES), (*rows, *held.point), strict=True)
    named |= {_Dot(x): dot for x, dot in _data_dots(nlp, held.inputs, changes.leaves).items()}
    if changes.pinned is not None:  # the terms of stage 0 read two stages
        padding = (0, 1), (0, nlp.variables - subject.pinned)
        named[_Dot(VARIABLES)] = jnp.pad(changes.pinned[None], padding)
    if changes.shifts is not None:
        named[_Dot("shifts")] = changes.shifts
    types = {name: jax.ShapeDtypeStruct(x.shape, x.dtype) for name, x in named.items()}
    *point, cost = call_batched(_Response(nlp, subject, types, in_jax), *named.values())
    return PrimalDual(*point), cost[0]


def _data_dots(
    nlp: ScaledProblem, inputs: NlpInputs, dots: dict[int, jax.Array]
) -> dict[Source, jax.Array]:
    """With those of the further inputs that XLA computes from these leaves."""
    further = list(dict.fromkeys(x for f in nlp.functions for x in sorted(f.further_from(dots))))

    def at(moved: dict[int, jax.Array]) -> list[jax.Array]:
        leaves = tuple(moved.get(i, leaf) for i, leaf in enumerate(inputs.leaves))
        data = data_of(shares_of(nlp, FIRST_ORDER, OF_COST), leaves)
        return [data[source] for source in further]

    found = jax.jvp(at, [{i: inputs.leaves[i] for i in dots}], [dots])[1] if further else []
    return {**dots, **dict(zip(further, found, strict=True))}


@dataclass(frozen=True, eq=False, repr=False)
class _Response:
    nlp: ScaledProblem  # its own, which has derivatives in the pinned variables too
    subject: Subject
    types: Mapping[Hashable, jax.ShapeDtypeStruct]  # of the arrays that it takes
    respond_in_jax: Callable[[Held, Changes], Response]

    @property
    def shapes(self) -> Sequence[Sizes]:
        return [*point_shapes(self.nlp), (1,)]

    def in_jax(self, *arrays: jax.Array) -> list[jax.Array]:
        """It finds again all that follows from the leaves."""
        named = dict(zip(self.types, arrays, strict=True))
        point = PrimalDual(*(named[name] for name in POINT_SOURCES))
        held = Held(NlpInputs(leaves_among(named), named["pinned"]), point, *(named["flags"] != 0))
        dots = {name.source: x for name, x in named.items() if isinstance(name, _Dot)}
        leaves = {i: dot for i, dot in dots.items() if isinstance(i, int)}
        pinned = dots[VARIABLES][0, : self.subject.pinned] if VARIABLES in dots else None
        point_dot, cost = self.respond_in_jax(held, Changes(leaves, pinned, dots.get("shifts")))
        return [*point_dot, cost[None]]

    def pullback(self, moved: tuple[int, ...], given: tuple[int, ...]) -> "_Transpose":
        return _Transpose(self, tuple(self.types.values()), moved, given)

    def run(self, platform: str, rank: int, *arrays: jax.Array) -> Sequence[jax.Array]:
        if platform != "cpu":
            return map_lanes(self.in_jax, rank, *arrays)
        named = dict(zip(self.types, arrays, strict=True))
        named.setdefault(_Dot("shifts"), jnp.zeros((1,) * rank + point_shapes(self.nlp)[2]))
        dots = {name.source: name for name in named if isinstance(name, _Dot)}
        terms = [term.tangent({x: dots[x] for x in moving}) for term, moving in self.terms(dots)]
        sums: dict[Hashable, Sizes] = dict(zip(_CHANGES, self.shapes, strict=True))
        found = self.call(Job.PUSH_FORWARD, rank, named, terms, sums, (*_CHANGES, dots["shifts"]))
        return [found[name] for name in (*_FOUND[:3], _FOUND[-1])]

    def terms(self, moved: Mapping[Source, Hashable]) -> list[tuple[GraphTerm, list[Source]]]:
        """The Lagrangian's gradient and the rest of the sums, each with the arrays that move it."""
        data = [source for source in moved if source in self.subject.data]
        leaves = [source for source in data if isinstance(source, int)]
        spared, terms = sparing_the_start(self.nlp, self.subject.pinned, leaves), []
        for share in shares_of(spared, FIRST_ORDER, OF_COST) if data else []:
            terms.append((on_graph(spared, share), data))
        exact = self.subject.options.gradient_hessian == "exact"
        names = [name for name in FIRST_ORDER if exact or name != "constraint_gradient"]
        for share in shares_of(self.nlp, names, OF_COST) if VARIABLES in moved else []:
            if share.stages[0] == 0:
                terms.append((on_graph(self.nlp, share).at(share.stages[:1]), [VARIABLES]))
        return [(_with_one_gradient(term), moving) for term, moving in terms]

    def call(
        self,
        job: Job,
        rank: int,
        named: Named,
        terms: Sequence[GraphTerm],
        sums: Mapping[Hashable, Sizes],
        changes: Sequence[Hashable],
    ) -> Named:
        """The terms add up to the `sums`. `changes` names those of the system, then the shifts."""
        point = point_shapes(self.nlp)
        results: dict[Hashable, Sizes] = dict(zip(_FOUND, (*point, point[2], (1,)), strict=True))
        results |= sums
        shapes = {name: x.shape[rank:] for name, x in named.items()} | results
        layouts = {name: _type(name, shape).layout for name, shape in shapes.items()}
        call = NativeCall(self.subject, job, rank, named)
        words, read = call.programs.add(terms, {name: layouts[name] for name in sums})
        *system, cost, shifts = changes
        given = [cost, "flags", "held", shifts, "inverse weight", "flags", *POINT_SOURCES, *system]
        places = {"given": given, "change_sources": read, "change_targets": list(sums)}
        more: dict[str, object] = {"known": 0, "guessed": True, "shared_bounds": False}
        more |= {"change_words": words.tolist(), "change_inputs": [layouts[name] for name in read]}
        more |= {"change_outputs": [layouts[name] for name in sums]}
        return call(results, len(_FOUND), places, more)


@dataclass(frozen=True, eq=False, repr=False)
class _Transpose:
    of: "_Response | _Transpose"
    types: tuple[jax.ShapeDtypeStruct, ...]  # of the arrays that `of` takes
    moved: tuple[int, ...]
    given: tuple[int, ...]

    @property
    def shapes(self) -> Sequence[jax.ShapeDtypeStruct]:
        return [self.types[i] for i in self.moved]

    def in_jax(self, *arrays: jax.Array) -> list[jax.Array]:
        known, cotangents = arrays[: len(self.types)], arrays[len(self.types) :]

        def chosen(*moved: jax.Array) -> tuple[jax.Array, ...]:
            results = with_replaced(self.of.in_jax, known, self.moved, *moved)
            return tuple(results[i] for i in self.given)

        return list(jax.vjp(chosen, *(known[i] for i in self.moved))[1](cotangents))

    def pullback(self, moved: tuple[int, ...], given: tuple[int, ...]) -> "_Transpose":
        results = [self.of.shapes[i] for i in self.given]
        more = [jax.ShapeDtypeStruct(x, float) if isinstance(x, tuple) else x for x in results]
        return _Transpose(self, (*self.types, *more), moved, given)

    def run(self, platform: str, rank: int, *arrays: jax.Array) -> Sequence[jax.Array]:
        if platform != "cpu" or not isinstance(response := self.of, _Response):
            return map_lanes(self.in_jax, rank, *arrays)
        named = dict(zip(response.types, arrays, strict=False))
        moved = [list(named)[i] for i in self.moved]
        dots = {name.source: name for name in moved if isinstance(name, _Dot)}
        cotangents = dict(zip(self.given, arrays[len(named) :], strict=True))
        seeds = [("cotangent", name) for name in _CHANGES]
        for i, (seed, shape) in enumerate(zip(seeds, response.shapes, strict=True)):
            named[seed] = cotangents.get(i, jnp.zeros((1,) * rank + shape))
        # The cost's cotangent reaches the defects and the values too, through the multipliers.
        solves, has_cost = self.given != (3,), 3 in self.given
        reach = dict(zip(_CHANGES[1:3], _FOUND[1:3], strict=True))
        reach |= {"gradient": _FOUND[0]} if solves else {}
        reach |= {"cost": seeds[3]} if has_cost else {}
        terms = [term.pullback(moving, reach) for term, moving in response.terms(dots)]
        terms = [_renamed(term, dots.__getitem__) for term in terms]
        sums: dict[Hashable, Sizes] = {x: response.types[x].shape for x in dots.values()}
        sums.pop(_Dot("shifts"), None)
        job = Job.PULL_BACK if solves else Job.PULL_BACK_COST
        found = response.call(job, rank, named, terms, sums, (*seeds, "held"))
        found[_Dot("shifts")] = found["found", "shifts"]
        return [found[name].astype(response.types[name].dtype) for name in dots.values()]


def _type(name: Hashable, shape: Sizes) -> Array:
    """A leaf, which has a number for its name, is one row, and so is its tangent."""
    source = name.source if isinstance(name, _Dot) else name
    return Array(shape, np.dtype(float), not isinstance(source, int))


def _with_one_gradient(term: GraphTerm) -> GraphTerm:
    return _renamed(term, lambda name: "gradient" if name == "constraint_gradient" else name)


def _renamed(term: GraphTerm, rename: Callable[[Source], Source]) -> GraphTerm:
    return replace(
        term, parts={(rename(x), shift): part for (x, shift), part in term.parts.items()}
    )
