"""The racing MPC's SQP iteration with OSQP as its QP solver, for racing_horizon.py.

It shares only the problem's functions with the package's solver. JAX linearises them, and OSQP
keeps its symbolic factorisation, its step size and its last answer from one call to the next.
"""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import osqp
from scipy import sparse

import turbompc_gym as tg
from turbompc_gym.envs.racing.controller import CONTROL_SCALE, STATE_SCALE


class OsqpIteration:
    """The QP's variables are the scaled step of each node, and then a slack for each bound."""

    def __init__(self, problem: tg.Problem, inputs: tg.Inputs, plan: Any) -> None:
        self.problem = problem
        # The problem scales time by the horizon. OSQP needs far fewer iterations without that.
        self.scale = np.concatenate([STATE_SCALE, CONTROL_SCALE])
        self.solver_seconds, self.iterations = 0.0, 0
        self._linearise = jax.jit(self._linearised)
        z = self._scaled(inputs, plan)
        # At a point with no symmetry, only the structural zeros of a Jacobian are zero.
        uneven = z + 0.01 * np.random.default_rng(0).random(z.shape)
        _, _, jacobians, lower, upper = jax.device_get(self._linearise(inputs.params, uneven))
        self._pattern = (jacobians != 0).any(axis=0)
        self._bounded = np.isfinite(lower[0]) | np.isfinite(upper[0])
        self._rows, self._order, self._constants = self._constraint_matrix()
        hessian = self._hessian(inputs.params, z)
        q, self._rows.data, low, high = self._numbers(inputs.params, z)
        self._solver = osqp.OSQP()
        self._solver.setup(hessian, q, self._rows, low, high, verbose=False)

    def __call__(self, inputs: tg.Inputs, guess: Any, step_length: float) -> np.ndarray:
        """The states and controls, side by side, one iteration on from `guess`."""
        z = self._scaled(inputs, guess)
        q, entries, low, high = self._numbers(inputs.params, z)
        began = time.perf_counter()
        self._solver.update(q=q, l=low, u=high, Ax=entries)
        result = self._solver.solve(raise_error=False)
        self.solver_seconds = time.perf_counter() - began
        self.iterations = result.info.iter
        return (z + step_length * result.x[: z.size].reshape(z.shape)) * self.scale

    def distance(self, nodes: np.ndarray, plan: Any) -> float:
        """The largest difference between a result of this class and a plan, in scaled variables."""
        return float(np.abs((nodes - np.hstack([plan.states, plan.controls])) / self.scale).max())

    @contextmanager
    def settings(self, **changes: Any) -> Iterator[None]:
        """Other settings than OSQP's defaults (tolerances of 1e-3), for a while."""
        before = {name: getattr(self._solver.settings, name) for name in changes}
        self._solver.update_settings(**changes)
        yield
        self._solver.update_settings(**before)

    def _scaled(self, inputs: tg.Inputs, plan: Any) -> np.ndarray:
        nodes = np.hstack([plan.states, plan.controls])
        nodes[0] = np.concatenate([inputs.x0, inputs.u0])
        return nodes / self.scale

    def _unscaled(self, z: jax.Array) -> list[jax.Array]:
        return jnp.split(z * self.scale, [self.problem.state_dim])

    def _interval_cost(self, pair: jax.Array, params: Any, t: jax.Array) -> jax.Array:
        problem: Any = self.problem
        here, there = map(self._unscaled, jnp.split(pair, 2))
        end = jnp.where(t == problem.horizon - 1, problem.terminal_cost(*there, params, t + 1), 0)
        return (
            problem.cost(*here, params, t) + problem.coupling_cost(*here, *there, params, t) + end
        )

    def _linearised(self, params: Any, z: jax.Array) -> tuple[jax.Array, ...]:
        problem: Any = self.problem

        def defect(pair: jax.Array, t: jax.Array) -> jax.Array:
            here, there = map(self._unscaled, jnp.split(pair, 2))
            return problem.dynamics.residual(*here, *there, params, t) / STATE_SCALE

        def interval(pair: jax.Array, t: jax.Array) -> tuple[jax.Array, ...]:
            states, controls = problem.constraints
            lower = jnp.concatenate([states.lower(params, t + 1), controls.lower]) / self.scale
            upper = jnp.concatenate([states.upper(params, t + 1), controls.upper]) / self.scale
            gradient = jax.grad(self._interval_cost)(pair, params, t)
            return gradient, defect(pair, t), jax.jacfwd(defect)(pair, t), lower, upper

        return jax.vmap(interval)(jnp.hstack([z[:-1], z[1:]]), jnp.arange(problem.horizon))

    def _hessian(self, params: Any, z: np.ndarray) -> sparse.csc_matrix:
        """The costs are quadratic, so this is found once."""
        horizon, size = self.problem.horizon, len(self.scale)
        of_intervals = jax.jit(jax.vmap(jax.hessian(self._interval_cost), (0, None, 0)))
        blocks = np.asarray(of_intervals(np.hstack([z[:-1], z[1:]]), params, np.arange(horizon)))
        t, row, column = np.nonzero(blocks)
        places = (size * t + row, size * t + column)
        costs = sparse.coo_matrix((blocks[t, row, column], places), (z.size, z.size))
        weights = np.concatenate([bounds.slack_weight for bounds in self.problem.constraints])
        slacks = sparse.diags(np.tile((weights * self.scale**2)[self._bounded], horizon))
        return sparse.triu(sparse.block_diag([costs, slacks]), format="csc")

    def _constraint_matrix(self) -> tuple[sparse.csc_matrix, np.ndarray, np.ndarray]:
        """Rows for the dynamics, the first node and the bounds; and where each entry comes from."""
        horizon, states, size = self.problem.horizon, self.problem.state_dim, len(self.scale)
        t, row, column = np.nonzero(np.tile(self._pattern, (horizon, 1, 1)))
        bounded = size + np.flatnonzero(np.tile(self._bounded, horizon))
        first, each = np.arange(size), np.arange(len(bounded))
        bound_rows = states * horizon + size + each
        rows = np.concatenate([states * t + row, states * horizon + first, bound_rows, bound_rows])
        columns = np.concatenate([size * t + column, first, bounded, size * (horizon + 1) + each])
        matrix = sparse.csc_matrix((np.arange(len(rows)) + 1.0, (rows, columns)))
        return matrix, matrix.data.astype(int) - 1, np.ones(len(rows) - len(t))

    def _numbers(self, params: Any, z: np.ndarray) -> tuple[np.ndarray, ...]:
        gradients, defects, jacobians, *bounds = jax.device_get(self._linearise(params, z))
        size = len(self.scale)
        gradient = np.pad(gradients[:, :size], ((0, 1), (0, 0)))
        gradient[1:] += gradients[:, size:]
        low, high = (
            np.concatenate(
                [-defects.ravel(), np.zeros(size), (b - z[1:])[:, self._bounded].ravel()]
            )
            for b in bounds
        )
        entries = np.concatenate([jacobians[:, self._pattern].ravel(), self._constants])
        q = np.pad(gradient.ravel(), (0, self._rows.shape[1] - z.size))
        return q, entries[self._order], low, high
