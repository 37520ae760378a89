"""Other solvers on the linear task. Each is a function from a state to its first control."""

import contextlib
import io
import time
from collections.abc import Iterable, Iterator
from functools import partial
from typing import Any

import numpy as np
import osqp
import piqp
from problems.linear import STEPS, Case, Controller, Timing, closed_loop
from scipy import sparse
from turns import Run

from peers import hpipm

TRIAL_LANES = 4  # on which a peer's settings are ranked


def _sparse_form(case: Case) -> tuple[Any, Any, np.ndarray, np.ndarray]:
    """The Hessian, the equalities, their right side and the bounds, over (x_0, u_0, ..., x_N)."""
    task, n, horizon = case.task(), case.states, case.horizon
    here, after = np.hstack([task.A, task.B]), np.eye(n, n + case.controls)
    steps = sparse.kron(sparse.eye(horizon + 1, k=-1), here)
    steps = sparse.csc_matrix(sparse.kron(sparse.eye(horizon + 1), after) - steps)
    equalities = steps[:, : -case.controls]
    equalities.eliminate_zeros()
    size = equalities.shape[1]
    reach = np.resize([np.inf] * n + [case.u_max] * case.controls, size)
    return 2 * sparse.eye(size, format="csc"), equalities, np.tile(task.b, horizon + 1), reach


def piqp_settings(case: Case) -> Iterator[Controller]:
    hessian, equalities, right, reach = _sparse_form(case)
    solver = piqp.SparseSolver()
    solver.settings.kkt_solver = piqp.KKTSolver.sparse_multistage
    for name in ("eps_abs", "eps_rel", "eps_duality_gap_abs", "eps_duality_gap_rel"):
        setattr(solver.settings, name, case.tolerance)
    solver.setup(hessian, np.zeros(len(reach)), equalities, right, None, None, None, -reach, reach)

    def control(x: np.ndarray) -> np.ndarray:
        right[: case.states] = x
        solver.update(b=right)
        solver.solve()
        return solver.result.x[case.states :][: case.controls]

    yield control


def osqp_settings(case: Case) -> Iterator[Controller]:
    hessian, equalities, right, reach = _sparse_form(case)
    bounded = np.isfinite(reach)
    rows = sparse.vstack([equalities, sparse.eye(len(reach), format="csr")[bounded]], format="csc")
    lower, upper = np.append(right, -reach[bounded]), np.append(right, reach[bounded])
    for interval in (5, 25):
        solver = osqp.OSQP()
        settings = {"eps_abs": case.tolerance, "eps_rel": case.tolerance, "verbose": False}
        solver.setup(
            hessian, 0 * bounded, rows, lower, upper, check_termination=interval, **settings
        )

        def control(x: np.ndarray, solver: Any = solver) -> np.ndarray:
            lower[: case.states] = upper[: case.states] = x
            solver.update(l=lower, u=upper)
            return solver.solve(raise_error=False).x[case.states :][: case.controls]

        yield control


PEERS = {
    "PIQP": piqp_settings,
    "OSQP": osqp_settings,
    "HPIPM (generic build)": hpipm.generic_settings,
    "HPIPM (tuned)": hpipm.tuned_settings,
}


def agrees(timing: Timing, case: Case, expected: np.ndarray) -> bool:
    return np.allclose(timing.costs, expected[: len(timing.costs)], 10 * case.tolerance, atol=0)


def fastest_run(
    name: str, controllers: Iterable[Controller], case: Case, expected: np.ndarray
) -> Run:
    """Of the fastest controller whose costs, in as many lanes as `expected` has, agree with it."""

    controllers = list(controllers)

    def trial_time(control: Controller) -> float:
        return min(closed_loop(case, control, TRIAL_LANES).microseconds for _ in range(2))

    for control in sorted(controllers, key=trial_time) if len(controllers) > 1 else controllers:
        loop = partial(closed_loop, case, control, len(expected))
        if agrees(loop(), case, expected):
            return lambda loop=loop: loop().microseconds
    raise RuntimeError(f"the returns of {name} differ from ours in {case}")


def time_mpc_pytorch(case: Case, expected: np.ndarray) -> float:
    """The whole batch at once, warm-started. It minimises half of our cost."""
    import torch
    from mpc import mpc

    task, stages, size = case.task(), case.horizon + 1, case.states + case.controls

    def repeated(array: np.ndarray, count: int) -> Any:
        return torch.tensor(array).expand(count, case.batch, *array.shape)

    cost = mpc.QuadCost(repeated(np.eye(size), stages), repeated(np.zeros(size), stages))
    step = np.hstack([task.A, task.B])
    dynamics = mpc.LinDx(repeated(step, stages - 1), repeated(task.b, stages - 1))
    settings = {"u_lower": -case.u_max, "u_upper": case.u_max, "eps": case.tolerance, "verbose": -1}
    settings |= {"lqr_iter": 50, "exit_unconverged": False, "backprop": False}
    x, costs, plan, began = case.starts(), np.zeros(case.batch), None, time.perf_counter()
    for _ in range(STEPS):
        solver = mpc.MPC(case.states, case.controls, stages, u_init=plan, **settings)
        with torch.no_grad(), contextlib.redirect_stdout(io.StringIO()):
            plan = solver(torch.tensor(x), cost, dynamics)[1]
        u, plan = plan[0].numpy(), torch.cat([plan[1:], plan[-1:]])
        x = task.advance(x, u)
        costs += np.sum(x**2, axis=1) + np.sum(u**2, axis=1)
    timing = Timing(1e6 * (time.perf_counter() - began) / case.batch / STEPS, costs)
    if not agrees(timing, case, expected):
        raise RuntimeError(f"the returns of mpc.pytorch differ from ours in {case}")
    return timing.microseconds
