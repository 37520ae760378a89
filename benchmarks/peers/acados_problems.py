"""The problems of problems/kicked.py, as acados states them.

A stage lasts one unit of time, because acados multiplies each stage's cost by its length.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import casadi
import jax
import jax.numpy as jnp
import numpy as np
from problems.kicked import LARGEST_GAP, STEPS, Lanes, Lap, Loop

from peers import acados_wheel, jax_to_casadi

# A slack with a quadratic penalty is never negative. A bound at zero would be degenerate wherever
# its row holds, which slows an interior-point method.
LEAST_SLACK = -1.0
FAR = 100.0  # in place of an infinite bound, which this acados does not take


class Lane(NamedTuple):
    """A lane in acados' variables: the arrays that acados_loop.c reads."""

    states: np.ndarray  # (N + 1, nx), the first plan
    controls: np.ndarray  # (N, nu)
    kicks: np.ndarray  # (steps, nx)
    last_control: np.ndarray | None = None  # what a shift appends; by default it repeats the last
    parameters: np.ndarray | None = None  # (steps + N + 1, np); the horizon moves along its rows


class Statement(NamedTuple):
    ocp: Any  # an AcadosOcp, without the solver's options
    integrators: tuple[str, ...]  # those for which it holds the same dynamics
    plant: casadi.Function  # from x_0, u_0 and the plan's x_1 to the next state
    lane: Callable[[Lanes], Lane]  # from one lane of ours
    our_states: Callable[[np.ndarray], np.ndarray] = lambda states: states
    largest_gap: float = LARGEST_GAP


def regulator(loop: Loop) -> Statement:
    """Explicit dynamics, a quadratic cost and bounds on the controls.

    Our last control, which acados does not have, only minimises its own term of the cost.
    """
    problem, n = loop.problem, loop.problem.state_dim
    ocp = _blank_ocp(problem.horizon, n, problem.control_dim)
    model, size = ocp.model, n + problem.control_dim
    model.disc_dyn_expr = _in_casadi(loop, problem.dynamics.step, model.x, model.u)
    model.f_expl_expr = loop.dt * _in_casadi(loop, problem.dynamics.source, model.x, model.u)
    stage, last = (
        _least_squares(lambda z, cost=cost: cost(z[:n], z[n:], loop.params, 0), size)
        for cost in (problem.cost, problem.terminal_cost)
    )
    _set_costs(ocp, stage, stage, (last[0][:n, :n], last[1][:n]))
    _bound_controls(ocp, loop)

    def lane(ours: Lanes) -> Lane:
        return Lane(ours.plan.states, ours.plan.controls[:-1], ours.kicks, last[1][n:])

    return Statement(ocp, ("DISCRETE", "ERK"), _plant(model), lane)


def drone(loop: Loop) -> Statement:
    """The state also holds the control before, for the cost on its change.

    Our last control, which only that cost reads, equals the one before it.
    """
    problem, p, n, m = loop.problem, loop.params, loop.problem.state_dim, loop.problem.control_dim
    ocp = _blank_ocp(problem.horizon, n + m, m)
    model, obstacles = ocp.model, problem.constraints[1]
    moved = _in_casadi(loop, problem.dynamics.step, model.x[:n], model.u)
    model.disc_dyn_expr = casadi.vertcat(moved, model.u)

    def cost(z: jax.Array, first: bool = False) -> jax.Array:
        x, before, u = jnp.split(z, [n, n + m])
        change = 0.0 if first else problem.coupling_cost(x, before, x, u, p, 0)
        return problem.cost(x, u, p, 0) + change

    _set_costs(
        ocp,
        _least_squares(lambda z: cost(z, first=True), n + 2 * m),
        _least_squares(cost, n + 2 * m),
        _least_squares(lambda z: problem.terminal_cost(z[:n], z[n:], p, 0), n + m),
    )
    _bound_controls(ocp, loop)
    # At stage 0, where we have no such rows, they add only a constant.
    model.con_h_expr = model.con_h_expr_e = _in_casadi(loop, obstacles.fn, model.x[:n], model.u)
    ones = np.ones(model.con_h_expr.numel())
    _soften(ocp, "h", obstacles.lower * ones, FAR * ones, obstacles.slack_weight(p, 0) * ones)

    def lane(ours: Lanes) -> Lane:
        controls = ours.plan.controls[:-1]
        states = np.hstack([ours.plan.states, np.vstack([controls[0], controls])])
        return Lane(states, controls, np.pad(ours.kicks, ((0, 0), (0, m))))

    return Statement(ocp, ("DISCRETE",), _plant(model), lane, lambda states: states[..., :n])


def racing(lap: Lap) -> Statement:
    """The state is our scaled (x, u), and the control is the change of u.

    acados has no trapezoid rule. But its one-stage Gauss-Legendre integrator solves any equation
    in the midpoint and the difference of two stages, and it is given ours. The problem is then the
    same. One iteration is only nearly ours, since the integrator takes Newton steps of its own:
    so the closed loops may differ by more than elsewhere.
    """
    problem, n, m = lap.problem, lap.problem.state_dim, lap.problem.control_dim
    scale = np.append(problem.state_scale, problem.control_scale)
    example = lap.reference(jnp.zeros(()))
    ocp = _blank_ocp(problem.horizon, n + m, m)
    model = ocp.model
    model.xdot, model.p = casadi.SX.sym("xdot", n + m), casadi.SX.sym("p", 2 + n + m)
    ocp.parameter_values, ocp.solver_options.sim_method_num_stages = np.zeros(2 + n + m), 1

    def parts(z: jax.Array) -> list[jax.Array]:
        return jnp.split(scale * z, [n])

    def params(row: jax.Array) -> Any:
        curvature, states, controls = jnp.split(row, [2, 2 + n])
        return example._replace(curvature=curvature, states=states[None], controls=controls[None])

    def residual(middle: jax.Array, change: jax.Array, v: jax.Array, row: jax.Array) -> jax.Array:
        ends = *parts(middle - change / 2), *parts(middle + change / 2)
        defect = problem.dynamics.residual(*ends, params(row), 0)
        return jnp.concatenate([defect / scale[:n], change[n:] - v])

    def cost(z: jax.Array, v: jax.Array, row: jax.Array) -> jax.Array:
        (x, u), p = parts(z), params(row)
        return problem.cost(x, u, p, 0) + problem.coupling_cost(x, u, x, u + scale[n:] * v, p, 0)

    def terminal_cost(z: jax.Array) -> jax.Array:
        return problem.terminal_cost(*parts(z), example, 0)

    model.f_impl_expr = jax_to_casadi.call(residual, model.x, model.xdot, model.u, model.p)
    model.cost_expr_ext_cost = jax_to_casadi.call(cost, model.x, model.u, model.p)
    model.cost_expr_ext_cost_e = jax_to_casadi.call(terminal_cost, model.x)
    ocp.cost.cost_type = ocp.cost.cost_type_e = "EXTERNAL"

    # The oval is equally wide everywhere, so one stage's bounds are those of all.
    on_states, on_controls = problem.constraints
    lower = np.append(on_states.lower(example, 0), on_controls.lower) / scale
    upper = np.append(on_states.upper(example, 0), on_controls.upper) / scale
    weights = np.append(on_states.slack_weight, on_controls.slack_weight) * scale**2
    ocp.constraints.idxbx = ocp.constraints.idxbx_e = rows = np.flatnonzero(np.isfinite(lower))
    _soften(ocp, "bx", lower[rows], upper[rows], weights[rows])

    @jax.jit
    @jax.vmap
    def row_at(place: jax.Array) -> jax.Array:
        ahead = lap.reference(place)
        return jnp.concatenate([ahead.curvature[:2], ahead.states[0], ahead.controls[0]])

    def lane(ours: Lanes) -> Lane:
        states = np.hstack([ours.plan.states, ours.plan.controls]) / scale
        kicks = np.pad(ours.kicks, ((0, 0), (0, m))) / scale
        rows = np.asarray(row_at(ours.place + np.arange(STEPS + problem.horizon + 1)))
        return Lane(states, np.diff(states[:, n:], axis=0), kicks, np.zeros(m), rows)

    planned = casadi.SX.sym("planned", n + m)
    plant = casadi.Function("plant", [model.x, model.u, planned], [planned])
    return Statement(ocp, ("IRK",), plant, lane, lambda states: (scale * states)[..., :n], 1e-2)


def _blank_ocp(horizon: int, states: int, controls: int) -> Any:
    ocp = acados_wheel.template().AcadosOcp()
    ocp.model.name, ocp.dims.N, ocp.solver_options.tf = "model", horizon, float(horizon)
    ocp.model.x, ocp.model.u = casadi.SX.sym("x", states), casadi.SX.sym("u", controls)
    ocp.constraints.x0 = np.zeros(states)
    return ocp


def _in_casadi(loop: Loop, function: Callable[..., Any], x: casadi.SX, u: casadi.SX) -> casadi.SX:
    return jax_to_casadi.call(lambda x, u: function(x, u, loop.params, 0), x, u)


def _plant(model: Any) -> casadi.Function:
    planned = casadi.SX.sym("planned", model.x.numel())
    return casadi.Function("plant", [model.x, model.u, planned], [model.disc_dyn_expr])


Squares = tuple[np.ndarray, np.ndarray]
"""W and r of the cost (z - r)' W (z - r) / 2."""


def _least_squares(cost: Callable[[jax.Array], jax.Array], size: int) -> Squares:
    """Of a convex quadratic, up to a constant."""
    zero = np.zeros(size)
    hessian = np.array(jax.jit(jax.hessian(cost))(zero))
    return hessian, np.linalg.lstsq(hessian, -np.array(jax.jit(jax.grad(cost))(zero)))[0]


def _set_costs(ocp: Any, first: Squares, stage: Squares, last: Squares) -> None:
    """acados factors W, so it gets the square root's rows that are not zero, and unit weights."""
    n = ocp.model.x.numel()
    for suffix, (hessian, reference) in (("_0", first), ("", stage), ("_e", last)):
        values, vectors = np.linalg.eigh(hessian)
        kept = values > 1e-12 * values.max()
        rows = np.sqrt(values[kept, None]) * vectors.T[kept]
        fields = {"cost_type": "LINEAR_LS", "W": np.eye(len(rows)), "yref": rows @ reference}
        fields |= {"Vx": rows[:, :n]} | ({} if suffix == "_e" else {"Vu": rows[:, n:]})
        for name, value in fields.items():
            setattr(ocp.cost, name + suffix, value)


def _bound_controls(ocp: Any, loop: Loop) -> None:
    bounds, m = loop.problem.constraints[0], loop.problem.control_dim
    ocp.constraints.idxbu = np.arange(m)
    ocp.constraints.lbu, ocp.constraints.ubu = np.full(m, bounds.lower), np.full(m, bounds.upper)


def _soften(ocp: Any, kind: str, lower: np.ndarray, upper: np.ndarray, weights: np.ndarray) -> None:
    """Bounds acados' rows of this kind, each with a slack s that costs its weight times s^2 / 2."""
    least, zeros = np.full(len(weights), LEAST_SLACK), np.zeros(len(weights))
    rows = {"l": lower, "u": upper, "ls": least, "us": least, "idxs": np.arange(len(weights))}
    for suffix in ("", "_e"):
        for prefix, value in rows.items():
            setattr(ocp.constraints, prefix + kind + suffix, value)
        for name, value in {"Zl": weights, "Zu": weights, "zl": zeros, "zu": zeros}.items():
            setattr(ocp.cost, name + suffix, value)


STATEMENTS: dict[str, Callable[[Any], Statement]] = {
    "cart-pole": regulator,
    "quadrotor": regulator,
    "chain": regulator,
    "drone": drone,
    "humanoid": regulator,
    "racing": racing,
}
