"""`solve`: checks the arguments, solves, and attaches the derivatives."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero

from .api.options import Options
from .api.problem import Problem
from .api.solution import Diagnosis, Guess, Solution, Status
from .nlp.context import SolveContext, SolveInfo
from .nlp.diagnosis import blank_diagnosis, diagnose
from .nlp.linear_quadratic import solve_linear_quadratic
from .nlp.residuals import slack_penalty, violation
from .nlp.sensitivity import SolutionValues, tangent_of
from .nlp.sqp.loop import solve_nonlinear
from .nlp.starts import cold_start, first_point, origin
from .runtime.sharding import on_any_mesh
from .transcription.cache import prepare
from .transcription.scaled_problem import PrimalDual, ScaledProblem, scaled
from .transcription.tracing import ParameterLeaves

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
    prepared, leaves = prepare(problem, params, _solve)
    x0 = _vector("x0", x0, "state_dim", problem.state_dim)
    u0 = None if u0 is None else _vector("u0", u0, "control_dim", problem.control_dim)
    return prepared.solve(options, leaves, x0, u0, _checked_guess(prepared.nlp, guess))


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
    prepared, leaves = prepare(problem, params, _solve)
    nlp, options = prepared.nlp, options or _DEFAULTS
    x0 = _vector("x0", x0, "state_dim", problem.state_dim)
    leaves, x0, start = jax.lax.stop_gradient((leaves, x0, _checked_guess(nlp, guess)))
    context = SolveContext(nlp, options, leaves, x0 / nlp.scale[: nlp.states])
    point = first_point(context, cold_start(context), *_scaled_guess(nlp, start)[:2])
    values = SolutionValues(point, point.multipliers, jnp.zeros(()))
    return _as_solution(nlp, values, SolveInfo.blank(options), blank_diagnosis(nlp))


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


def _checked_guess(nlp: ScaledProblem, guess: Solution | Guess | None) -> _Start | None:
    if guess is None:
        return None
    if not isinstance(guess, Solution | Guess):
        raise TypeError(f"guess must be a tg.Solution or a tg.Guess, not {type(guess).__name__}")
    nodes, controls = nlp.horizon + 1, nlp.variables - nlp.states
    allowed = {
        "states": [(nodes, nlp.states)],
        "controls": [(nodes, controls), (nlp.horizon, controls)],
        "costates": [(nlp.horizon, nlp.states)],
        "multipliers": [(nodes, len(nlp.column_names))],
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


def _scaled_guess(
    nlp: ScaledProblem, guess: _Start | None
) -> tuple[PrimalDual | None, jax.Array, jax.Array]:
    """The guess as a point, whether it can be used, and whether it had converged."""
    if guess is None:
        return None, jnp.array(False), jnp.array(False)
    controls = guess.controls
    if len(controls) == nlp.horizon:
        controls = jnp.concatenate([controls, controls[-1:]])
    z = scaled(jnp.concatenate([guess.states, controls], axis=1), 1 / nlp.scale)
    if guess.status is None or guess.costates is None or guess.multipliers is None:
        return origin(nlp)._replace(z=z), jnp.array(True), jnp.array(False)
    point = PrimalDual(
        z,
        scaled(guess.costates, nlp.scale[: nlp.states]),
        scaled(nlp.from_columns(guess.multipliers), nlp.row_scale),
    )
    converged = jnp.asarray(guess.status == Status.SOLVED)
    return point, converged | (guess.status == Status.MAX_ITERATIONS), converged


def _solve(
    nlp: ScaledProblem,
    options: Options,
    leaves: ParameterLeaves,
    x0: jax.Array,
    u0: jax.Array | None,
    guess: _Start | None,
) -> Solution:
    pinned_values = x0 if u0 is None else jnp.concatenate([x0, u0])
    start = _scaled_guess(nlp, jax.lax.stop_gradient(guess))
    values, info, diagnosis = _forward(
        nlp, options, leaves, pinned_values / nlp.scale[: len(pinned_values)], start
    )
    return _as_solution(nlp, values, *jax.lax.stop_gradient((info, diagnosis)))


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _forward(
    nlp: ScaledProblem,
    options: Options,
    leaves: ParameterLeaves,
    pinned_values: jax.Array,
    start: Any,
) -> tuple[SolutionValues, SolveInfo, Diagnosis]:
    context = SolveContext(nlp, options, leaves, pinned_values)
    guess, usable, converged = start
    if nlp.affine and nlp.quadratic and options.step_length in (None, 1.0):
        point, info = solve_linear_quadratic(context, guess, usable)
    else:
        point, info = solve_nonlinear(context, guess, usable, converged)

    arrays, bounds = context.evaluate(("cost", "values"), point), context.bounds
    # At a solution the multipliers give the slacks more accurately than the rows' values do.
    slacks = jnp.where(
        info.status == Status.SOLVED,
        bounds.inverse_weight * jnp.abs(point.multipliers),
        jnp.where(bounds.inverse_weight > 0, violation(arrays["values"], bounds), 0.0),
    )
    values = SolutionValues(point, slacks, arrays["cost"][0] + slack_penalty(slacks, bounds))
    return values, info, diagnose(context, point, info)


def _forward_jvp(nlp: ScaledProblem, options: Options, primals: Any, tangents: Any) -> Any:
    leaves, pinned_values, _ = primals
    values, info, diagnosis = _forward(nlp, options, *primals)
    *leaves_dot, pinned_values_dot = (
        None if isinstance(dot, SymbolicZero) or dot.dtype == jax.dtypes.float0 else dot
        for dot in (*tangents[0], tangents[1])
    )

    def zero(tree: Any) -> Any:
        return jax.tree.map(lambda leaf: SymbolicZero(jax.typeof(leaf).to_tangent_aval()), tree)

    if pinned_values_dot is None and all(dot is None for dot in leaves_dot):
        return (values, info, diagnosis), zero((values, info, diagnosis))
    # The checkpoint keeps only the solution for a backward pass, not the matrices made from it.
    tangent = jax.checkpoint(partial(tangent_of, nlp, options), prevent_cse=False)
    values_dot = tangent(
        leaves, pinned_values, values.point, info.status, leaves_dot, pinned_values_dot
    )
    return (values, info, diagnosis), (values_dot, zero(info), zero(diagnosis))


_forward.defjvp(_forward_jvp, symbolic_zeros=True)


def _as_solution(
    nlp: ScaledProblem, values: SolutionValues, info: SolveInfo, diagnosis: Diagnosis
) -> Solution:
    z, costates, multipliers = values.point
    state_scale, control_scale = np.split(nlp.scale, [nlp.states])
    return Solution(
        states=scaled(z[:, : nlp.states], state_scale),
        controls=scaled(z[:, nlp.states :], control_scale),
        slacks=nlp.to_columns(scaled(values.slacks, nlp.row_scale)),
        multipliers=nlp.to_columns(scaled(multipliers, 1 / nlp.row_scale)),
        costates=scaled(costates, 1 / state_scale),
        cost=values.cost,
        blame=diagnosis,
        **{name: getattr(info, name) for name in SolveInfo._fields if name != "stall"},
    )
