"""The loop that runs one method with one linear solver."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from ..data import Layout, Method, Purpose, Qp, Settings
from .admm import Admm
from .iterate import RUNNING, PreparedQp
from .linear_solvers import LINEAR_SOLVERS
from .matrices import write_out
from .newton import Newton
from .termination import spent


class _Factored(NamedTuple):
    diagonal: jax.Array
    weight: jax.Array
    factors: Any
    worked: jax.Array


def solve(qp: Qp, layout: Layout, settings: Settings, linear_solver: str) -> list[jax.Array]:
    """The solution, costates, multipliers and `QpInfo` of one QP."""
    full, x, y = write_out(qp, layout)
    wanted = qp.request[0, 0] != 0
    prepared = PreparedQp(full, x, y, qp.request[0], settings, layout.bounded)
    method: Any = (Admm if settings.method == Method.ADMM else Newton)(prepared)
    linear, indefinite = LINEAR_SOLVERS[linear_solver], settings.purpose == Purpose.DERIVATIVE

    def factor(diagonal: jax.Array, weight: jax.Array) -> _Factored:
        blocks = prepared.qp.assemble(diagonal, weight)
        return _Factored(diagonal, weight, *linear.factor(*blocks, indefinite))

    def iterate(carry: tuple[jax.Array, Any, _Factored]) -> tuple[jax.Array, Any, _Factored]:
        count, state, held = carry
        diagonal, weight, right_side = method.system(state)
        stale = (count == 0) | jnp.any(diagonal != held.diagonal) | jnp.any(weight != held.weight)
        held = jax.lax.cond(stale, lambda: factor(diagonal, weight), lambda: held)
        step, worked = linear.solve(held.factors, prepared.qp.on_free(right_side), indefinite)
        regularised = state._replace(iterate=state.iterate.regularised())
        following = jax.lax.cond(
            held.worked & worked,
            lambda: method.advance(state, step, count + 1),
            lambda: regularised,
        )
        return count + 1, following, held

    def unfinished(carry: tuple[jax.Array, Any, _Factored]) -> jax.Array:
        return wanted & (carry[1].iterate.status == RUNNING) & (carry[0] < settings.max_iterations)

    first = method.start()
    shapes = jax.eval_shape(lambda: factor(*method.system(first)[:2]))
    nothing = jax.tree.map(lambda shape: jnp.zeros(shape.shape, shape.dtype), shapes)
    count, state, _ = jax.lax.while_loop(unfinished, iterate, (jnp.zeros((), int), first, nothing))

    end = jax.lax.cond(
        state.iterate.status == RUNNING,
        lambda: spent(prepared, state.iterate, method.proximal),
        lambda: state.iterate,
    )
    status, primal, dual = end.status, end.primal, end.dual
    info = jnp.array(
        [status, count, jnp.maximum(primal, prepared.fixed_violation), dual, end.regularisation]
    )
    results = end.x, end.y[:-1, : layout.states], end.y[:, layout.states :], info
    return [jnp.where(wanted, result, 0.0) for result in results]
