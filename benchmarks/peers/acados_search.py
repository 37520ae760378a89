"""Finds acados' fastest settings whose closed loops agree with ours.

Each run of the benchmark races the finalists in acados_finalists.json, which a search rewrites.
"""

import functools
import json
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from problems.kicked import CONVERGED, gaps

from peers.acados_build import build
from peers.acados_problems import Lane, Statement
from peers.acados_solver import FULL_HPIPM, PARTIAL_HPIPM, QPOASES, Settings, Solver

TRIAL_LANES = 2  # on which settings are raced at first
SEARCHES = 6  # after each, a lane on which the winner fails joins the trial
HEATS = 3  # of a race, in turns; a setting's least time counts
FINAL_HEATS = 10
HOPELESS = 1.8  # times the least time so far: such a setting leaves the race
# Controls and slacks. Beyond this qpOASES overruns its arrays, and a dense QP is far behind.
LARGEST_DENSE = 287
RECORD = Path(__file__).with_name("acados_finalists.json")


def recorded(case: str) -> list[Settings]:
    return [Settings(**fields) for fields in json.loads(RECORD.read_text()).get(case, [])]


def record(case: str, finalists: Iterable[Settings]) -> None:
    cases = json.loads(RECORD.read_text()) | {case: [each._asdict() for each in finalists]}
    lines = {case: ",\n".join(f"    {json.dumps(x)}" for x in cases[case]) for case in cases}
    entries = ",\n".join(f'  "{case}": [\n{lines[case]}\n  ]' for case in sorted(lines))
    RECORD.write_text(f"{{\n{entries}\n}}\n")


class Search:
    """`expected` holds our states in the same lanes."""

    def __init__(
        self, statement: Statement, mode: str, lanes: Sequence[Lane], expected: np.ndarray
    ) -> None:
        self._statement, self._mode, self._lanes, self._expected = statement, mode, lanes, expected
        self._library = functools.cache(functools.partial(build, statement))
        self._trial = list(range(len(lanes)))[:TRIAL_LANES]

    def fastest(self, finalists: Sequence[Settings]) -> Settings | None:
        """The fastest of them with which acados solves every problem of every lane, and agrees."""
        ranked = dict.fromkeys([*self._race(finalists, FINAL_HEATS), *finalists])
        return next((settings for settings in ranked if not self._wrong_lanes(settings)), None)

    def finalists(self) -> list[Settings]:
        """The best settings of each QP solver that has a chance. This takes minutes."""
        ocp, integrator = self._statement.ocp, self._statement.integrators[0]
        condensed = ocp.dims.N * (ocp.model.u.numel() + 2 * len(ocp.cost.Zl))
        solvers = [PARTIAL_HPIPM] + [FULL_HPIPM, QPOASES] * (condensed <= LARGEST_DENSE)
        leaders = [Settings(integrator, qp, ocp.dims.N) for qp in solvers]
        if self._mode == CONVERGED:  # an indefinite Hessian needs these changes all at once
            classical = {"square_root": 0, "hpipm_mode": "BALANCE"}
            leaders.append(leaders[0]._replace(hessian="NO_REGULARIZE", **classical))
        leaders = self._race(map(self._sweep, leaders))
        for _ in range(SEARCHES):
            leaders = self._race(map(self._sweep, leaders))
            if not leaders or not (wrong := self._wrong_lanes(leaders[0])):
                break
            self._trial.append(wrong[0])
        return leaders

    def solver(self, settings: Settings) -> Solver:
        return Solver(self._library(settings.structure(self._mode)), settings.options(self._mode))

    def _sweep(self, best: Settings) -> Settings:
        """Changes one setting at a time, and keeps what is faster."""
        for name, values in self._choices(best.qp_solver).items():
            field = [best, *(best._replace(**{name: value}) for value in values)]
            best = next(iter(self._race(field)), best)
        return best

    def _wrong_lanes(self, settings: Settings) -> list[int]:
        return self._run(self.solver(settings), range(len(self._lanes)))[1]

    def _race(self, field: Iterable[Settings], heats: int = HEATS) -> list[Settings]:
        """Those that agree on the trial's lanes and have a chance, the fastest first."""
        solvers = {settings: self.solver(settings) for settings in dict.fromkeys(field)}
        times = dict.fromkeys(solvers, np.inf)
        for _ in range(heats):
            for settings in times:
                time, wrong = self._run(solvers[settings], self._trial)
                times[settings] = np.inf if wrong else min(time, times[settings])
            limit = HOPELESS * min(times.values(), default=0.0)
            times = {settings: time for settings, time in times.items() if time < limit}
            if len(times) < 2:
                break
        return sorted(times, key=times.__getitem__)

    def _run(self, solver: Solver, indices: Sequence[int]) -> tuple[float, list[int]]:
        """The microseconds of a solve, and the lanes that fail or differ."""
        result = solver.run([self._lanes[i] for i in indices])
        found = gaps(self._statement.our_states(result.states), self._expected, indices)
        agrees = found <= self._statement.largest_gap
        return result.microseconds, np.compress(~agrees, indices).tolist()

    def _choices(self, qp_solver: str) -> dict[str, Sequence[Any]]:
        choices: dict[str, Sequence[Any]] = {"square_root_condensing": (0, 1)}
        if qp_solver == PARTIAL_HPIPM:
            horizon = self._statement.ocp.dims.N
            choices["blocks"] = [max(horizon // size, 1) for size in (1, 2, 3, 4, 5, 7, 10, 20)]
            choices["square_root"] = 0, 1
        if self._mode == CONVERGED:
            choices["hessian"] = "GAUSS_NEWTON", "NO_REGULARIZE", "PROJECT", "CONVEXIFY"
            choices["globalization"] = "fixed_step", "merit_backtracking"
        choices["integrator"] = self._statement.integrators
        if "IRK" in self._statement.integrators:
            choices["newton_iterations"] = 1, 2, 3, 5
        if qp_solver == QPOASES:
            return choices | {"warm_start": (0, 1)}  # its hot start, 2, needs constant matrices
        modes = "SPEED_ABS", "SPEED", "BALANCE"
        return choices | {"hpipm_mode": modes, "warm_start": (0, 1, 2), "mu0": (1e-2, 1.0, 1e2)}
