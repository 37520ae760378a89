"""`solve`: checks the arguments, solves, and attaches the derivatives."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero

from .api.options import Options
from .api.problem import Problem
from .api.solution import Blame, Guess, Solution, Status
from .nlp.context import Instance, Outcome
from .nlp.diagnosis import assign_blame, no_blame
from .nlp.linear_quadratic import solve_linear_quadratic
from .nlp.residuals import slack_penalty, violation
from .nlp.sensitivity import Answer, tangent_of
from .nlp.sqp.loop import solve_nonlinear
from .nlp.starts import cold_start, first_point, origin
from .runtime.sharding import on_any_mesh
from .transcription.cache import prepare
from .transcription.scaled_problem import Model, Point, scaled
from .transcription.tracing import Theta

_DEFAULTS = Options()


@on_any_mesh
def solve(
    problem: Problem,
    x0: Any,
    params: Any = None,
    guess: Solution | Guess | None = None,
    u0: Any = None,
    options: Options | None = None,
) -> Solution:
    """Solves one problem. It is a pure function: batch it with `vmap`, and compile it with `jit`.

    The states, controls, slacks, multipliers and cost have derivatives in `x0`, `u0`, `params` and
    all that the problem's functions close over. A lane that is infeasible or not finite has
    derivative zero.

    Args:
        x0: The first state.
        params: Any pytree; the problem's functions receive it as `p`.
        guess: An earlier solution, usually shifted, or a `Guess`. A failed or non-finite one acts
            as none.
        u0: Pins the first control.
    """
    options = _DEFAULTS if options is None else options
    if not isinstance(options, Options):
        raise TypeError(f"options must be a tg.Options, not {options!r}")
    prepared, theta = prepare(problem, params, _solve)
    x0 = _vector("x0", x0, "state_dim", problem.state_dim)
    u0 = None if u0 is None else _vector("u0", u0, "control_dim", problem.control_dim)
    return prepared.solve(options, theta, x0, u0, _checked_guess(prepared.model, guess))


@on_any_mesh
def blank_solution(
    problem: Problem,
    x0: Any,
    params: Any = None,
    guess: Guess | None = None,
    options: Options | None = None,
) -> Solution:
    """A `Solution` that no solve has touched, for the first carry of a `scan`.

    As a guess it is a cold start, or the given `Guess`. Its status is `MAX_ITERATIONS`.
    """
    prepared, theta = prepare(problem, params, _solve)
    model, options = prepared.model, options or _DEFAULTS
    x0 = _vector("x0", x0, "state_dim", problem.state_dim)
    theta, x0, start = jax.lax.stop_gradient((theta, x0, _checked_guess(model, guess)))
    instance = Instance(model, options, theta, x0 / model.scale[: model.states])
    point = first_point(instance, cold_start(instance), *_scaled_guess(model, start)[:2])
    answer = Answer(point, point.multipliers, jnp.zeros(()))
    return _as_solution(model, answer, Outcome.blank(options), no_blame(model))


def _array(name: str, value: Any) -> Any:
    if not hasattr(value, "dtype"):
        traced = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))
        value = (jnp if traced else np).asarray(value)
    if not any(jnp.issubdtype(value.dtype, kind) for kind in (jnp.floating, jnp.integer)):
        raise TypeError(f"{name} must hold real numbers, not {value!r}")
    return value if value.dtype == np.float64 else value.astype(np.float64)


def _vector(name: str, value: Any, size_name: str, size: int) -> Any:
    vector = _array(name, value)
    if vector.shape == () and size == 1:
        return vector.reshape(1)
    if vector.shape != (size,):
        hint = "; for a batch, use jax.vmap" if vector.shape[-1:] == (size,) else ""
        raise ValueError(f"{name} has shape {vector.shape}, but {size_name} is {size}{hint}")
    return vector


class _Start(NamedTuple):
    states: jax.Array
    controls: jax.Array
    costates: jax.Array | None = None
    multipliers: jax.Array | None = None
    status: jax.Array | None = None


def _checked_guess(model: Model, guess: Solution | Guess | None) -> _Start | None:
    if guess is None:
        return None
    if not isinstance(guess, Solution | Guess):
        raise TypeError(f"guess must be a tg.Solution or a tg.Guess, not {type(guess).__name__}")
    nodes, controls = model.horizon + 1, model.variables - model.states
    allowed = {
        "states": [(nodes, model.states)],
        "controls": [(nodes, controls), (model.horizon, controls)],
        "costates": [(model.horizon, model.states)],
        "multipliers": [(nodes, len(model.column_names))],
    }
    fields = {}
    for name, shapes in allowed.items():
        if hasattr(guess, name):
            fields[name] = _array(f"the guess's {name}", getattr(guess, name))
            if fields[name].shape not in shapes:
                raise ValueError(
                    f"the guess's {name} have shape {fields[name].shape}, "
                    f"but this problem needs {shapes[0]}"
                )
    return _Start(**fields, status=getattr(guess, "status", None))


def _scaled_guess(model: Model, guess: _Start | None) -> tuple[Point | None, jax.Array, jax.Array]:
    """The guess as a point, whether it can be used, and whether it had converged."""
    if guess is None:
        return None, jnp.array(False), jnp.array(False)
    controls = guess.controls
    if len(controls) == model.horizon:
        controls = jnp.concatenate([controls, controls[-1:]])
    z = scaled(jnp.concatenate([guess.states, controls], axis=1), 1 / model.scale)
    if guess.status is None or guess.costates is None or guess.multipliers is None:
        return origin(model)._replace(z=z), jnp.array(True), jnp.array(False)
    point = Point(
        z,
        scaled(guess.costates, model.scale[: model.states]),
        scaled(model.from_columns(guess.multipliers), model.row_scale),
    )
    converged = jnp.asarray(guess.status == Status.SOLVED)
    return point, converged | (guess.status == Status.MAX_ITERATIONS), converged


def _solve(
    model: Model,
    options: Options,
    theta: Theta,
    x0: jax.Array,
    u0: jax.Array | None,
    guess: _Start | None,
) -> Solution:
    given = x0 if u0 is None else jnp.concatenate([x0, u0])
    start = _scaled_guess(model, jax.lax.stop_gradient(guess))
    answer, outcome, blame = _forward(
        model, options, theta, given / model.scale[: len(given)], start
    )
    return _as_solution(model, answer, *jax.lax.stop_gradient((outcome, blame)))


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _forward(
    model: Model, options: Options, theta: Theta, given: jax.Array, start: Any
) -> tuple[Answer, Outcome, Blame]:
    instance = Instance(model, options, theta, given)
    guess, usable, converged = start
    if model.affine and model.quadratic and options.step_length in (None, 1.0):
        point, outcome = solve_linear_quadratic(instance, guess, usable)
    else:
        point, outcome = solve_nonlinear(instance, guess, usable, converged)

    arrays, limits = instance.evaluate(("cost", "values"), point), instance.limits
    # At a solution the multipliers give the slacks more accurately than the rows' values do.
    slacks = jnp.where(
        outcome.status == Status.SOLVED,
        limits.softness * jnp.abs(point.multipliers),
        jnp.where(limits.softness > 0, violation(arrays["values"], limits), 0.0),
    )
    answer = Answer(point, slacks, arrays["cost"][0] + slack_penalty(slacks, limits))
    return answer, outcome, assign_blame(instance, point, outcome)


def _forward_jvp(model: Model, options: Options, primals: Any, tangents: Any) -> Any:
    theta, given, _ = primals
    answer, outcome, blame = _forward(model, options, *primals)
    *theta_dot, given_dot = (
        None if isinstance(dot, SymbolicZero) or dot.dtype == jax.dtypes.float0 else dot
        for dot in (*tangents[0], tangents[1])
    )

    def zero(tree: Any) -> Any:
        return jax.tree.map(lambda leaf: SymbolicZero(jax.typeof(leaf).to_tangent_aval()), tree)

    if given_dot is None and all(dot is None for dot in theta_dot):
        return (answer, outcome, blame), zero((answer, outcome, blame))
    # The checkpoint keeps only the solution for a backward pass, not the matrices made from it.
    tangent = jax.checkpoint(partial(tangent_of, model, options), prevent_cse=False)
    answer_dot = tangent(theta, given, answer.point, outcome.status, theta_dot, given_dot)
    return (answer, outcome, blame), (answer_dot, zero(outcome), zero(blame))


_forward.defjvp(_forward_jvp, symbolic_zeros=True)


def _as_solution(model: Model, answer: Answer, outcome: Outcome, blame: Blame) -> Solution:
    z, costates, multipliers = answer.point
    state_scale, control_scale = np.split(model.scale, [model.states])
    return Solution(
        states=scaled(z[:, : model.states], state_scale),
        controls=scaled(z[:, model.states :], control_scale),
        slacks=model.to_columns(scaled(answer.slacks, model.row_scale)),
        multipliers=model.to_columns(scaled(multipliers, 1 / model.row_scale)),
        costates=scaled(costates, 1 / state_scale),
        cost=answer.cost,
        blame=blame,
        **{name: getattr(outcome, name) for name in Outcome._fields if name != "stall"},
    )
