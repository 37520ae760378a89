"""Traces a problem once for each structure of `params`, and keeps the result.

A function may need a leaf of `params` as a plain value: for `if`, for `range`, or for NumPy. Such a
leaf is *held*: it is passed as it is, and the problem is traced again for each of its values.
"""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import jax
import numpy as np

from ..api.messages import Name, NeedsValueError, SlowPathWarning
from ..api.problem import CACHE, Problem, check_size
from ..api.solution import Solution
from ..compiler.terms import ParameterLeaves
from ..runtime.garbage import no_collections
from ..runtime.jax_internals import is_traced
from .arrangement import Arrangement
from .inner_problem import inner_problem
from .params import Params
from .scaled_problem import ScaledProblem
from .tracing import Tracing
from .translation import Translation

_KEPT_TRACES = 16  # for each problem: one for each structure of params that it is solved with

Held = frozenset[int]


class Prepared(NamedTuple):
    nlp: ScaledProblem
    closed_over: ParameterLeaves
    solve: Callable[..., Solution]
    translation: Translation
    held: Held


@dataclass
class _Cache:
    """It lives on the problem, so that compiled code is freed with it."""

    held: dict[Hashable, Held] = field(default_factory=dict)
    traces: dict[Hashable, Prepared] = field(default_factory=dict)
    told: set[str] = field(default_factory=set)


class _Trace(NamedTuple):
    held: Held
    tracing: Tracing
    nlp: ScaledProblem


def prepare(
    problem: Problem, params: object, solve: Callable[..., Solution], pins_control: bool = False
) -> tuple[Prepared, ParameterLeaves]:
    """The traced problem, with `solve(nlp, translation, options, ...)` jitted, and its inputs."""
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be a tg.Problem, not {problem!r}")
    if not jax.config.read("jax_enable_x64"):
        raise RuntimeError(
            "the solver needs float64, but JAX's jax_enable_x64 has been turned off since "
            "turbompc_gym was imported; turn it on again"
        )
    given = Params(params)
    cache: _Cache = vars(problem).get(CACHE) or vars(problem).setdefault(CACHE, _Cache())
    mesh = jax.sharding.get_abstract_mesh()  # which a trace remembers
    kind = given.signature(), mesh, pins_control and bool(problem.free_initial)
    held = given.known(cache.held.get(kind, ())) if given.copyable else frozenset(given.in_objects)
    prepared = cache.traces.get((kind, given.values(held)))
    if prepared is None:
        where = Arrangement(problem, pins_control)
        inner = inner_problem(problem, where)
        check_size(inner, rows=0)
        if kind in cache.held and given.known(held) == held:
            _warn_of_compiling_again(given, held, cache)
        with no_collections():
            held, tracing, nlp = _trace(inner, given, held, cache.told)
            tracing.warn_of_bad_indices()
        translation = Translation(problem, where, nlp.column_names)
        jitted = jax.jit(partial(solve, nlp, translation), static_argnums=0)
        prepared = Prepared(nlp, tuple(tracing.closed_over), jitted, translation, held)
        if not is_traced(prepared.closed_over):
            if len(cache.traces) >= _KEPT_TRACES:
                cache.traces.clear()
                cache.held.clear()
            cache.held[kind], cache.traces[kind, given.values(held)] = held, prepared
    return prepared, (*given.numbers(held), *prepared.closed_over)


def _trace(problem: Problem, params: Params, held: Held, told: set[str]) -> _Trace:
    def attempt(held: Held) -> _Trace:
        tracing = Tracing(params, held, told)
        return _Trace(held, tracing, ScaledProblem(problem, tracing))

    trace = _with_fewest_held(attempt, params, held)
    counts = params.single(np.integer) & params.in_objects
    counts = counts and counts & trace.tracing.structural_integers()
    return attempt(trace.held | counts) if counts else trace


def _with_fewest_held(attempt: Callable[[Held], _Trace], params: Params, held: Held) -> _Trace:
    """Holds more kinds of leaf until the functions can be traced, then frees all that it can."""
    known = params.known(range(len(params.leaves)))
    whole = params.single(np.integer) | params.single(np.bool_)
    scalars = whole | params.single(np.floating)
    errors: list[Exception] = []

    def traced(chosen: Held) -> _Trace | None:
        try:
            return attempt(chosen)
        except Warning:
            raise
        except Exception as error:  # given a tracer, the user's code may raise anything
            errors.append(error)
            return None

    def freed(trace: _Trace, group: list[int]) -> _Trace:
        if smaller := traced(trace.held.difference(group)):
            return smaller
        half = len(group) // 2
        return freed(freed(trace, group[:half]), group[half:]) if half else trace

    for chosen in dict.fromkeys([held, held | whole, held | scalars, held | known]):
        if trace := traced(chosen):
            return freed(trace, sorted(chosen - held)) if chosen != held else trace
        if chosen <= held | scalars:
            likeliest = errors[-1]  # holding arrays too can cause errors of its own, with t
    raise likeliest if isinstance(errors[-1], NeedsValueError) else errors[-1]


def _warn_of_compiling_again(params: Params, held: Held, cache: _Cache) -> None:
    if not held <= params.single(np.integer) | params.single(np.bool_):
        Name("the problem", cache.told).warn_once(
            "held",
            "is compiled again, because params has a new number or array that cannot be traced. "
            "Either a function gives it to `if`, `float`, `math` or NumPy (use jax.numpy instead), "
            "or it is in an object that one of its own attributes refers back to",
            SlowPathWarning,
        )
