"""`solve`: checks the arguments, solves, and attaches the derivatives."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero

from turbompc_gym.common.trees import PyTree

from .api.checks import Numbers, real_array, real_vector
from .api.options import Options
from .api.problem import Problem
from .api.solution import Guess, Solution
from .api.status import Diagnosis, Status
from .compiler.terms import ParameterLeaves
from .nlp.context import NlpInputs, SolveContext, SolveInfo
from .nlp.diagnosis import blank_diagnosis, diagnose
from .nlp.linear_quadratic import solve_linear_quadratic
from .nlp.sensitivity import SolutionValues, tangent_of
from .nlp.sqp.loop import solve_nonlinear
from .nlp.starts import Start, cold_start, first_point, origin
from .qp.data import PrimalDual
from .runtime.arrays import scaled
from .runtime.sharding import on_any_mesh
from .transcription.cache import prepare
from .transcription.scaled_problem import ScaledProblem

_DEFAULTS = Options()

_Result = tuple[SolutionValues, SolveInfo, Diagnosis]


@on_any_mesh
def solve(
    problem: Problem,
    x0: Numbers,
    params: object = None,
    guess: Solution | Guess | None = None,
    u0: Numbers | None = None,
    options: Options | None = None,
) -> Solution:
    """Solves one problem. It is a pure function: batch it with `vmap`, and compile it with `jit`.

    The states, controls, slacks, multipliers and cost have derivatives in `x0`, `u0`, `params` and
    all that the problem's functions close over. A lane that is infeasible or not finite has
    derivative zero.

    Args:
        problem: Compiled code belongs to this object, so make it once.
        x0: The first state.
        params: Any pytree; the problem's functions receive it as `p`.
        guess: An earlier solution, usually shifted, or a `Guess`. A failed or non-finite one acts
            as none.
        u0: Pins the first control.
        options: By default, `Options()`.

    Returns:
        A `Solution`. A failure raises nothing, so read its `status`.

    Example:
        >>> add = tg.discrete(lambda x, u, p, t: x + u)
        >>> problem = tg.Problem(2, 1, 1, add, lambda x, u, goal, t: (x - goal) ** 2 + u**2)
        >>> first_control = lambda goal: tg.solve(problem, 0.0, goal).controls[0, 0]
        >>> [round(float(number), 3) for number in jax.value_and_grad(first_control)(4.0)]
        [2.0, 0.5]
    """
    options = _DEFAULTS if options is None else options
    if not isinstance(options, Options):
        raise TypeError(f"options must be a tg.Options, not {options!r}")
    prepared, leaves = prepare(problem, params, _solve)
    given = [real_vector("x0", x0, "state_dim", problem.state_dim)]
    given += [] if u0 is None else [real_vector("u0", u0, "control_dim", problem.control_dim)]
    return prepared.solve(options, leaves, given, _checked_guess(prepared.nlp, guess))


@on_any_mesh
def blank_solution(
    problem: Problem,
    x0: Numbers,
    params: object = None,
    guess: Guess | None = None,
    options: Options | None = None,
) -> Solution:
    """A `Solution` that no solve has touched, for the first carry of a `scan`.

    As a guess it is a cold start, or the given `Guess`. Its status is `MAX_ITERATIONS`.
    """
    prepared, leaves = prepare(problem, params, _solve)
    nlp, options = prepared.nlp, options or _DEFAULTS
    x0 = real_vector("x0", x0, "state_dim", problem.state_dim)
    leaves, x0, start = jax.lax.stop_gradient((leaves, x0, _checked_guess(nlp, guess)))
    context = SolveContext(nlp, options, NlpInputs(leaves, x0 / nlp.scale[: nlp.states]))
    point = first_point(context, cold_start(context), _scaled_guess(nlp, start))
    values = SolutionValues(point, point.multipliers, jnp.zeros(()))
    return _as_solution(nlp, values, SolveInfo.blank(options), blank_diagnosis(nlp))


class _Guess(NamedTuple):
    states: jax.Array
    controls: jax.Array
    costates: jax.Array | None = None
    multipliers: jax.Array | None = None
    status: jax.Array | None = None


def _checked_guess(nlp: ScaledProblem, guess: Solution | Guess | None) -> _Guess | None:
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
            fields[name] = real_array(f"the guess's {name}", getattr(guess, name))
            if fields[name].shape not in shapes:
                raise ValueError(
                    f"the guess's {name} have shape {fields[name].shape}, "
                    f"but this problem needs {shapes[0]}"
                )
    return _Guess(**fields, status=getattr(guess, "status", None))


def _scaled_guess(nlp: ScaledProblem, guess: _Guess | None) -> Start:
    if guess is None:
        return Start(None, jnp.array(False), jnp.array(False))
    controls = guess.controls
    if len(controls) == nlp.horizon:
        controls = jnp.concatenate([controls, controls[-1:]])
    z = scaled(jnp.concatenate([guess.states, controls], axis=1), 1 / nlp.scale)
    if guess.status is None or guess.costates is None or guess.multipliers is None:
        return Start(origin(nlp)._replace(z=z), jnp.array(True), jnp.array(False))
    costates = scaled(guess.costates, nlp.scale[: nlp.states])
    point = PrimalDual(z, costates, scaled(nlp.from_columns(guess.multipliers), nlp.row_scale))
    converged = jnp.asarray(guess.status == Status.SOLVED)
    return Start(point, converged | (guess.status == Status.MAX_ITERATIONS), converged)


def _solve(
    nlp: ScaledProblem,
    options: Options,
    leaves: ParameterLeaves,
    given: list[jax.Array],
    guess: _Guess | None,
) -> Solution:
    pinned = jnp.concatenate(given)
    inputs = NlpInputs(leaves, pinned / nlp.scale[: len(pinned)])
    start = _scaled_guess(nlp, jax.lax.stop_gradient(guess))
    forward = jax.custom_jvp(jax.jit(partial(_forward, nlp, options)))  # the rule reuses its trace
    forward.defjvp(partial(_forward_jvp, forward, nlp, options), symbolic_zeros=True)
    values, info, diagnosis = forward(inputs, start)
    return _as_solution(nlp, values, *jax.lax.stop_gradient((info, diagnosis)))


def _forward(nlp: ScaledProblem, options: Options, inputs: NlpInputs, start: Start) -> _Result:
    context = SolveContext(nlp, options, inputs)
    is_a_qp = nlp.affine and nlp.quadratic and options.step_length in (None, 1.0)
    point, info = (solve_linear_quadratic if is_a_qp else solve_nonlinear)(context, start)

    arrays, bounds = context.evaluate(("cost", "values"), point), context.bounds
    # At a solution the multipliers give the slacks more accurately than the rows' values do.
    slacks = jnp.where(
        info.status == Status.SOLVED,
        bounds.inverse_weight * jnp.abs(point.multipliers),
        jnp.where(bounds.soft, bounds.violation(arrays.values), 0.0),
    )
    values = SolutionValues(point, slacks, arrays.cost[0] + bounds.slack_penalty(slacks))
    return values, info, diagnose(context, point, info)


def _forward_jvp(
    forward: Callable[..., _Result],
    nlp: ScaledProblem,
    options: Options,
    primals: tuple[NlpInputs, Start],
    tangents: PyTree,
) -> tuple[_Result, PyTree]:
    values, info, _ = result = forward(*primals)
    zeros = jax.tree.map(lambda leaf: SymbolicZero(jax.typeof(leaf).to_tangent_aval()), result)
    dots = jax.tree.map(lambda dot: None if _is_zero(dot) else dot, tangents[0])
    if not jax.tree.leaves(dots):
        return result, zeros
    # The checkpoint keeps only the solution for a backward pass, not the matrices made from it.
    tangent = jax.checkpoint(partial(tangent_of, nlp, options), prevent_cse=False)
    return result, (tangent(primals[0], dots, values.point, info.status), *zeros[1:])


def _is_zero(tangent: jax.Array | SymbolicZero) -> bool:
    return isinstance(tangent, SymbolicZero) or tangent.dtype == jax.dtypes.float0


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
