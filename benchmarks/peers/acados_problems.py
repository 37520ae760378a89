"""The problems of problems/kicked.py, as acados states them.

A stage lasts one unit of time, because acados multiplies each stage's cost by its length.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import casadi
import jax
import numpy as np
from problems.kicked import Lanes, Loop

from peers import acados_wheel, jax_to_casadi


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


STATEMENTS: dict[str, Callable[[Any], Statement]] = {
    "cart-pole": regulator,
    "quadrotor": regulator,
    "chain": regulator,
}
