"""A classic problem on its grid, as a `tg.Problem` and as IPOPT's nonlinear program.

A free final time is one more state, which a further control sets at stage 0.
"""

from collections.abc import Callable
from typing import Any

import casadi
import jax.numpy as jnp
import numpy as np

import turbompc_gym as tg
from problems.classic import FREE, Classic, Vector


class Transcription:
    def __init__(self, classic: Classic) -> None:
        self.classic, self.horizon = classic, classic.horizon
        extra = int(classic.free_time)
        time = (classic.duration / 10, classic.duration, 10 * classic.duration)
        self.controls = np.array([*classic.controls, *[time] * extra], float)
        self.state_limits = np.array(
            [*(classic.state_limits or [FREE] * len(classic.start)), *[FREE] * extra], float
        )
        self.end = np.array([*(classic.end or [np.nan] * len(classic.start)), *[np.nan] * extra])
        self.n, self.m = len(self.end), len(self.controls)

    def starts(self, count: int, seed: int = 0) -> np.ndarray:
        noise = np.random.default_rng(seed).uniform(-1, 1, (count, len(self.classic.start)))
        starts = np.add(self.classic.start, noise * self.classic.spread)
        return np.pad(starts, ((0, 0), (0, self.classic.free_time)))

    def guess(self, x0: np.ndarray) -> tg.Guess:
        """A straight line to the last state, where that is given."""
        states = np.linspace(x0, np.where(np.isnan(self.end), x0, self.end), self.horizon + 1)
        if self.classic.free_time:
            states[1:, -1] = self.classic.duration
        return tg.Guess(states, np.tile(self.controls[:, 1], (self.horizon + 1, 1)))

    def problem(self) -> tg.Problem:
        def stacked(function: Callable[..., Vector]) -> Callable[..., Any]:
            def call(*arguments: Any) -> Any:
                *vectors, _, t = arguments
                return jnp.array(function(jnp, *map(list, vectors), jnp.where(t == 0, 1.0, 0.0)))

            return call

        implicit = self.classic.trapezoid
        return tg.Problem(
            self.horizon,
            self.n,
            self.m,
            tg.implicit(stacked(self._defect)) if implicit else tg.discrete(stacked(self._advance)),
            stacked(self._cost),
            stacked(self._final),
            constraints=[
                tg.control_bounds(self.controls[:, 0], self.controls[:, 2]),
                tg.state_bounds(*self.state_limits.T),
                tg.state_bounds(*self._end_limits(), stages=[self.horizon]),
                *(
                    tg.Constraint(stacked(function), lower, 0.0, stages=stages)
                    for function, lower, stages in self._general_rows()
                ),
            ],
        )

    def program(self) -> tuple[dict[str, Any], np.ndarray, np.ndarray]:
        """The program over all stages' (x, u), and the bounds of its rows.

        The rows are the dynamics, then each stage's constraints in the order of `problem`. The
        first state is left free: bounds on the variables fix it.
        """
        z = casadi.SX.sym("z", self.n + self.m, self.horizon + 1)
        stages = [
            (casadi.vertsplit(z[: self.n, t]), casadi.vertsplit(z[self.n :, t]))
            for t in range(self.horizon + 1)
        ]
        cost, rows = self._final(casadi, *stages[-1], 0.0)[0], []
        for t in range(self.horizon):
            cost += self._cost(casadi, *stages[t], float(t == 0))[0]
            defects = self._defect(casadi, *stages[t], *stages[t + 1], float(t == 0))
            rows += [(defect, 0.0, 0.0) for defect in defects]
        for t, (x, u) in enumerate(stages):
            blocks = [
                (u, self.controls[:, 0], self.controls[:, 2], True),
                (x, *self.state_limits.T, t > 0),
                (x, *self._end_limits(), t == self.horizon),
            ]
            for function, lower, where in self._general_rows():
                values = function(casadi, x, u, 0.0)
                blocks.append((values, [lower] * len(values), [0.0] * len(values), t in where))
            for values, lowers, uppers, holds in blocks:
                for value, *limits in zip(values, lowers, uppers, strict=True):
                    rows.append((value, *(limits if holds else FREE)))
        values, lower, upper = zip(*rows, strict=True)
        program = {"x": casadi.vec(z), "f": cost, "g": casadi.vertcat(*values)}
        return program, np.array(lower), np.array(upper)

    def _end_limits(self) -> tuple[np.ndarray, np.ndarray]:
        return np.nan_to_num(self.end, nan=-np.inf), np.nan_to_num(self.end, nan=np.inf)

    def _general_rows(self) -> list[tuple[Callable[..., Vector], float, list[int]]]:
        path, arrival, rows = self.classic.path, self.classic.arrival, []
        if path:
            every = list(range(self.horizon + 1))
            rows.append((lambda m, x, u, first: path(m, x, u), -np.inf, every))
        if arrival:
            rows.append((lambda m, x, u, first: arrival(m, x), 0.0, [self.horizon]))
        return rows

    def _split(self, x: Vector, u: Vector, first: Any) -> tuple[Vector, Vector, Any]:
        """The classic problem's state and control, and its duration."""
        if self.classic.free_time:
            return x[:-1], u[:-1], x[-1] + first * u[-1]
        return x, u, self.classic.duration

    def _advance(self, m: Any, x: Vector, u: Vector, first: Any) -> Vector:
        x, u, duration = self._split(x, u, first)
        h, slopes = duration / self.horizon, [self.classic.rate(m, x, u)]
        for share in (0.5, 0.5, 1.0):
            moved = [a + share * h * k for a, k in zip(x, slopes[-1], strict=True)]
            slopes.append(self.classic.rate(m, moved, u))
        following = [
            a + h / 6 * (k1 + 2 * k2 + 2 * k3 + k4)
            for a, k1, k2, k3, k4 in zip(x, *slopes, strict=True)
        ]
        return following + [duration] * self.classic.free_time

    def _defect(
        self, m: Any, x: Vector, u: Vector, x_next: Vector, u_next: Vector, first: Any
    ) -> Vector:
        if not self.classic.trapezoid:
            return [a - b for a, b in zip(self._advance(m, x, u, first), x_next, strict=True)]
        h = self.classic.duration / self.horizon
        rates = self.classic.rate(m, x, u), self.classic.rate(m, x_next, u_next)
        return [a + h / 2 * (k1 + k2) - b for a, b, k1, k2 in zip(x, x_next, *rates, strict=True)]

    def _cost(self, m: Any, x: Vector, u: Vector, first: Any) -> Vector:
        x, u, duration = self._split(x, u, first)
        return [duration / self.horizon * self.classic.running(m, x, u)]

    def _final(self, m: Any, x: Vector, u: Vector, first: Any) -> Vector:
        """The trapezoid rule uses the last control, so that needs its share of the cost."""
        last = self._cost(m, x, u, first)[0] / 2 if self.classic.trapezoid else 0.0
        return [self.classic.final(m, x) + last]
