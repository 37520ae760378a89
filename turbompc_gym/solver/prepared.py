"""Traces a problem once for each structure of `params`, and keeps the result."""

from collections.abc import Callable, Hashable
from functools import partial
from typing import Any, NamedTuple

import jax

from .model import Model
from .problem import Problem
from .tracing import Params, Theta, Tracing

_KEPT_TRACES = 16  # for each problem: one for each structure of params that it is solved with


class Prepared(NamedTuple):
    model: Model
    closed_over: tuple[Any, ...]
    solve: Callable[..., Any]


def prepare(problem: Problem, params: Any, solve: Callable[..., Any]) -> tuple[Prepared, Theta]:
    """The traced problem, with `solve(model, options, ...)` jitted for it, and its inputs."""
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be a tg.Problem, not {problem!r}")
    if not jax.config.read("jax_enable_x64"):
        raise RuntimeError(
            "the solver needs float64, but JAX's jax_enable_x64 has been turned off since "
            "turbompc_gym was imported; turn it on again"
        )
    leaves = Params(params)
    # The cache lives on the problem, so that compiled code is freed with it.
    cache: dict[Hashable, Prepared] = vars(problem).setdefault("_compiled", {})
    key = leaves.signature(), jax.sharding.get_abstract_mesh()  # a trace remembers its mesh
    prepared = cache.get(key)
    if prepared is None:
        tracing = Tracing(leaves)
        model = Model(problem, tracing)
        jitted = jax.jit(partial(solve, model), static_argnums=0)
        prepared = Prepared(model, tuple(tracing.closed_over), jitted)
        if not any(isinstance(value, jax.core.Tracer) for value in prepared.closed_over):
            if len(cache) >= _KEPT_TRACES:
                cache.clear()
            cache[key] = prepared
    return prepared, (*leaves.numbers, *prepared.closed_over)
