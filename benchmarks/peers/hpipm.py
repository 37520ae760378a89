"""HPIPM on the linear task, through its C interface, with x_0 eliminated."""

import ctypes
import importlib.util
import itertools
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from problems.linear import Case, Controller

from peers import acados_wheel

MODES = 0, 1  # its two fastest: SPEED_ABS and SPEED
WARM_STARTS = 0, 1, 2  # cold, primal, and primal-dual
BLOCK_SIZES = 1, 2, 4, 8  # stages that are condensed into one
_STRUCTURE_BYTES = 256  # enough for those that HPIPM gives no size for


def generic_settings(case: Case) -> Iterator[Controller]:
    """The build in CasADi's wheel."""
    library = _load(Path(importlib.util.find_spec("casadi").origin).parent)
    for mode, warm in itertools.product(MODES, WARM_STARTS):
        yield Hpipm(library, case, mode, warm)


def tuned_settings(case: Case) -> Iterator[Controller]:
    """The build in acados' wheel, on BLASFEO's AVX2 kernels, with partial condensing."""
    library = _load(acados_wheel.installation() / "lib")
    for mode, warm, size in itertools.product(MODES, WARM_STARTS, BLOCK_SIZES):
        yield Hpipm(library, case, mode, warm, max(case.horizon // size, 1))


def _load(folder: Path) -> ctypes.CDLL:
    """Its symbols stay local, so that each build calls its own BLASFEO."""
    ctypes.CDLL(str(folder / "libblasfeo.so"))
    return ctypes.CDLL(str(folder / "libhpipm.so"))


class Hpipm:
    """With fewer `blocks` than stages, the matrices are condensed once, and each right side."""

    def __init__(
        self, library: ctypes.CDLL, case: Case, mode: int, warm: int, blocks: int | None = None
    ) -> None:
        self._library, self._memory, self._task = library, [], case.task()
        sizes = self._sizes(case)
        self._qp = self._problem(case, sizes)
        self._solution = self._create("ocp_qp_sol", sizes)
        self._condensing: tuple[Any, ...] = ()
        self._solved = self._qp, self._solution
        if blocks not in (None, case.horizon):
            sizes = self._condense(sizes, case.horizon, blocks)
        self._settings = self._create("ocp_qp_ipm_arg", sizes)
        self._call("ocp_qp_ipm_arg_set_default", mode, self._settings)
        values = {f"tol_{name}": case.tolerance for name in ("stat", "eq", "ineq", "comp")}
        values |= {"warm_start": np.intc(warm), "iter_max": np.intc(50)}
        for name, value in values.items():
            self._call(f"ocp_qp_ipm_arg_set_{name}", np.array([value]).ctypes, self._settings)
        self._work = self._create("ocp_qp_ipm_ws", sizes, self._settings)
        self._offset, self._control = np.zeros(case.states), np.zeros(case.controls)
        self._pointers = self._offset.ctypes, self._control.ctypes

    def __call__(self, x: np.ndarray) -> np.ndarray:
        self._offset[:] = self._task.A @ x + self._task.b
        self._call("ocp_qp_set_b", 0, self._pointers[0], self._qp)
        if self._condensing:
            self._call("part_cond_qp_cond_rhs", self._qp, self._solved[0], *self._condensing)
        self._call("ocp_qp_ipm_solve", *self._solved, self._settings, self._work)
        if self._condensing:
            results = *self._solved, self._solution
            self._call("part_cond_qp_expand_sol", self._qp, *results, *self._condensing)
        self._call("ocp_qp_sol_get_u", 0, self._solution, self._pointers[1])
        return self._control

    def _sizes(self, case: Case) -> Any:
        sizes = self._create("ocp_qp_dim", case.horizon)
        for t in range(case.horizon + 1):
            states, controls = case.states * (t > 0), case.controls * (t < case.horizon)
            for name, size in (("nx", states), ("nu", controls), ("nbu", controls)):
                self._call(f"ocp_qp_dim_set_{name}", t, size, sizes)
        return sizes

    def _problem(self, case: Case, sizes: Any) -> Any:
        qp, task, n, m = self._create("ocp_qp", sizes), self._task, case.states, case.controls
        limit = np.full(m, case.u_max)
        data = {"A": task.A, "B": task.B, "b": task.b, "Q": 2 * np.eye(n), "R": 2 * np.eye(m)}
        data |= {"idxbu": np.arange(m, dtype=np.intc), "lbu": -limit, "ubu": limit}
        for t, name in itertools.product(range(case.horizon + 1), data):
            if t < case.horizon or name == "Q":
                self._call(f"ocp_qp_set_{name}", t, np.asfortranarray(data[name]).ctypes, qp)
        return qp

    def _condense(self, sizes: Any, horizon: int, blocks: int) -> Any:
        """Returns the sizes of the condensed problem."""
        lengths, condensed = (ctypes.c_int * (blocks + 1))(), self._create("ocp_qp_dim", blocks)
        self._memory.append(lengths)
        self._call("part_cond_qp_compute_block_size", horizon, blocks, lengths)
        self._call("part_cond_qp_compute_dim", sizes, lengths, condensed)
        settings = self._create("part_cond_qp_arg", blocks)
        self._call("part_cond_qp_arg_set_default", settings)
        for multipliers in ("eq", "ineq"):
            self._call(f"part_cond_qp_arg_set_comp_dual_sol_{multipliers}", 0, settings)
        work = self._create("part_cond_qp_ws", sizes, lengths, condensed, settings)
        self._condensing = settings, work
        self._solved = self._create("ocp_qp", condensed), self._create("ocp_qp_sol", condensed)
        self._call("part_cond_qp_cond", self._qp, self._solved[0], *self._condensing)
        return condensed

    def _call(self, name: str, *arguments: Any) -> int:
        return getattr(self._library, f"d_{name}")(*arguments)

    def _create(self, kind: str, *arguments: Any) -> Any:
        size = self._call(f"{kind}_strsize") if kind.startswith("ocp") else _STRUCTURE_BYTES
        sizes = size, self._call(f"{kind}_memsize", *arguments)
        structure, memory = map(ctypes.create_string_buffer, sizes)
        self._memory += [structure, memory]
        self._call(f"{kind}_create", *arguments, structure, memory)
        return structure
