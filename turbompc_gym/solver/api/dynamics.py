"""Dynamics: how one stage leads to the next."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp

from turbompc_gym.common.arguments import check_function

from .checks import known_value
from .messages import call_user, describe

StageFunction = Callable[[jax.Array, jax.Array, Any, jax.Array], Any]
IntervalFunction = Callable[[jax.Array, jax.Array, jax.Array, jax.Array, Any, jax.Array], Any]


@dataclass(frozen=True, eq=False)
class Dynamics:
    """Made by `discrete`, `euler`, `midpoint`, `rk4`, `trapezoid` or `implicit`.

    Explicit dynamics have `step(x, u, p, t) = x_next`. Implicit ones have
    `residual(x, u, x_next, u_next, p, t) = 0` instead.
    """

    step: StageFunction | None = None
    residual: IntervalFunction | None = None
    source: Callable[..., Any] | None = None  # the user's own function, for messages


def discrete(f: StageFunction) -> Dynamics:
    """`x_next = f(x, u, p, t)`."""
    return Dynamics(step=_shaped_like_the_state(f), source=f)


def euler(f: StageFunction, dt: Any) -> Dynamics:
    """A forward Euler step of `x' = f(x, u, p, t)`. `dt` is a number or a function of `(p, t)`."""
    return Dynamics(step=_integrator(_euler_step, f, dt), source=f)


def midpoint(f: StageFunction, dt: Any) -> Dynamics:
    """An explicit midpoint step of `x' = f(x, u, p, t)`, with u held."""
    return Dynamics(step=_integrator(_midpoint_step, f, dt), source=f)


def rk4(f: StageFunction, dt: Any) -> Dynamics:
    """A classical Runge-Kutta step of `x' = f(x, u, p, t)`, with u held."""
    return Dynamics(step=_integrator(_rk4_step, f, dt), source=f)


def trapezoid(f: StageFunction, dt: Any) -> Dynamics:
    """The implicit trapezoid rule for `x' = f(x, u, p, t)`. It calls `f` at `t` and `t + 1`."""
    return Dynamics(residual=_integrator(_trapezoid_residual, f, dt), source=f)


def implicit(residual: IntervalFunction) -> Dynamics:
    """`residual(x, u, x_next, u_next, p, t) = 0`, with one equation for each state."""
    checked = _shaped_like_the_state(residual, "x, u, x_next, u_next, p, t")
    return Dynamics(residual=checked, source=residual)


# These are partial applications and not closures, so that a problem can be pickled.
def _integrator(rule: Callable[..., jax.Array], f: StageFunction, dt: Any) -> Callable[..., Any]:
    if not callable(dt):
        value = known_value("dt", dt)
        if jnp.ndim(dt) != 0 or (value is not None and not 0 < value < jnp.inf):
            raise ValueError(f"dt must be one positive number, or a function of (p, t), not {dt!r}")
    return partial(_integrate, rule, _shaped_like_the_state(f), dt)


def _shaped_like_the_state(
    f: Callable[..., Any], arguments: str = "x, u, p, t"
) -> Callable[..., jax.Array]:
    check_function("the dynamics", f, arguments)
    return partial(_checked, f, arguments)


def _checked(f: Callable[..., Any], arguments: str, x: jax.Array, *rest: Any) -> jax.Array:
    result = jnp.asarray(call_user("the dynamics", f, arguments, x, *rest))
    if result.shape != x.shape:
        raise ValueError(
            f"the dynamics return shape {result.shape}, but the state has shape {x.shape}"
        )
    return result


def _integrate(
    rule: Callable[..., jax.Array], rate: StageFunction, dt: Any, *arguments: Any
) -> jax.Array:
    h = call_user("dt", dt, "p, t", *arguments[-2:]) if callable(dt) else dt
    if jnp.shape(h) not in ((), (1,), arguments[0].shape):
        raise ValueError(f"{describe('dt', dt)} must return one number, not shape {jnp.shape(h)}")
    return rule(rate, h, *arguments)


def _euler_step(rate: StageFunction, h: Any, x: jax.Array, *rest: Any) -> jax.Array:
    return x + h * rate(x, *rest)


def _midpoint_step(rate: StageFunction, h: Any, x: jax.Array, *rest: Any) -> jax.Array:
    return x + h * rate(x + h / 2 * rate(x, *rest), *rest)


def _rk4_step(rate: StageFunction, h: Any, x: jax.Array, *rest: Any) -> jax.Array:
    shared = jax.jit(lambda x: rate(x, *rest))  # traced and differentiated once, not four times
    k1 = shared(x)
    k2 = shared(x + h / 2 * k1)
    k3 = shared(x + h / 2 * k2)
    k4 = shared(x + h * k3)
    return x + h / 6 * (k1 + 2 * (k2 + k3) + k4)


def _trapezoid_residual(rate: StageFunction, h: Any, *arguments: Any) -> jax.Array:
    x, u, x_next, u_next, p, t = arguments
    mean_rate = (rate(x, u, p, t) + rate(x_next, u_next, p, t + 1)) / 2
    return x + h * mean_rate - x_next
