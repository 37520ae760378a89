"""An acados solver with one choice of settings, which runs closed loops in C."""

import contextlib
import ctypes
import os
import sys
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from problems.kicked import ONE_ITERATION, TOLERANCE

from peers.acados_build import Structure
from peers.acados_problems import Lane

QPOASES, FULL_HPIPM = "FULL_CONDENSING_QPOASES", "FULL_CONDENSING_HPIPM"
PARTIAL_HPIPM = "PARTIAL_CONDENSING_HPIPM"


class Settings(NamedTuple):
    integrator: str
    qp_solver: str
    blocks: int  # the horizon after partial condensing
    hpipm_mode: str = "SPEED"
    warm_start: int = 0  # of the QP
    mu0: float = 1.0  # HPIPM's first barrier parameter
    square_root: int = 1  # the form of the Riccati recursion
    hessian: str = "GAUSS_NEWTON"  # or the regularisation of the exact one
    globalization: str = "fixed_step"
    newton_iterations: int = 3  # of the implicit integrator
    square_root_condensing: int = 0  # the same of condensing; 1 needs a positive definite Hessian

    def structure(self, mode: str) -> Structure:
        exact = self.hessian != "GAUSS_NEWTON"
        return Structure(
            "SQP_RTI" if mode == ONE_ITERATION else "SQP",
            self.integrator,
            self.qp_solver,
            "EXACT" if exact else self.hessian,
            self.hessian if exact else "NO_REGULARIZE",
        )

    def options(self, mode: str) -> dict[str, str | int | float]:
        """Those that apply, by acados' names. HPIPM's mode resets its others, so it comes first."""
        options: dict[str, str | int | float] = {}
        if self.qp_solver != QPOASES:
            options |= {"qp_hpipm_mode": self.hpipm_mode, "qp_mu0": self.mu0}
        if self.qp_solver == PARTIAL_HPIPM:
            options |= {"qp_cond_N": self.blocks, "qp_ric_alg": self.square_root}
        options["qp_cond_ric_alg"] = self.square_root_condensing
        options |= {"qp_warm_start": self.warm_start, "globalization": self.globalization}
        if self.integrator == "IRK":
            options["dynamics_newton_iter"] = self.newton_iterations
        options["qp_iter_max"] = 1000 if self.qp_solver == QPOASES else 50
        # SQP hands its tolerances on to the QP.
        prefix = "qp_tol" if mode == ONE_ITERATION else "tol"
        return options | {f"{prefix}_{kind}": TOLERANCE for kind in ("stat", "eq", "ineq", "comp")}

    def __str__(self) -> str:
        parts = [self.integrator, self.hessian.replace("GAUSS_NEWTON", "Gauss-Newton")]
        if self.hessian != "GAUSS_NEWTON":
            parts[1] = f"exact Hessian ({self.hessian})"
        if self.integrator == "IRK":
            parts[0] += f" (newton_iter {self.newton_iterations})"
        parts += [self.qp_solver, f"cond_ric_alg {self.square_root_condensing}"]
        if self.qp_solver == PARTIAL_HPIPM:
            parts += [f"cond_N {self.blocks}", f"ric_alg {self.square_root}"]
        if self.qp_solver != QPOASES:
            parts += [self.hpipm_mode, f"mu0 {self.mu0:g}"]
        return ", ".join([*parts, f"warm start {self.warm_start}", self.globalization])


class Result(NamedTuple):
    microseconds: float  # the mean of one solve
    iterations: float
    states: np.ndarray  # (lanes, steps, nx): NaN from a failed solve on


class _Totals(ctypes.Structure):
    _fields_ = (
        ("seconds", ctypes.c_double),
        ("iterations", ctypes.c_int),
        ("failures", ctypes.c_int),
    )


class Solver:
    def __init__(self, library: ctypes.CDLL, options: dict[str, str | int | float]) -> None:
        self._library = library
        self._capsule = capsule = self._pointer("create_capsule")
        library.model_acados_create(capsule)
        warm = {"warm_start_first_qp": int(bool(options["qp_warm_start"]))}
        for name, value in (options | warm).items():
            if isinstance(value, str):
                given = ctypes.create_string_buffer(value.encode())
            else:
                given = (ctypes.c_int if isinstance(value, int) else ctypes.c_double)(value)
            library.set_option(capsule, name.encode(), ctypes.byref(given))
        library.apply_options(capsule)

    def __del__(self) -> None:
        self._library.model_acados_free(self._capsule)
        self._library.model_acados_free_capsule(self._capsule)

    def run(self, lanes: Sequence[Lane]) -> Result:
        states, totals = np.full((len(lanes), *lanes[0].kicks.shape), np.nan), _Totals()
        with _silenced():
            for lane, visited in zip(lanes, states, strict=True):
                arrays = [x if x is None else np.ascontiguousarray(x, float) for x in lane]
                fields = (ctypes.c_void_p * len(lane))(
                    *(x if x is None else x.ctypes.data for x in arrays)
                )
                self._library.run_lane(
                    self._capsule, fields, len(visited), visited.ctypes, ctypes.byref(totals)
                )
        solves = states[..., 0].size
        return Result(1e6 * totals.seconds / solves, totals.iterations / solves, states)

    def _pointer(self, name: str, *arguments: ctypes.c_void_p) -> ctypes.c_void_p:
        function = getattr(self._library, f"model_acados_{name}")
        function.restype = ctypes.c_void_p
        return ctypes.c_void_p(function(*arguments))


@contextlib.contextmanager
def _silenced() -> Iterator[None]:
    """acados reports each failure from C, and a search of its settings meets many."""
    sys.stdout.flush()
    saved = os.dup(1)
    with open(os.devnull, "w") as nowhere:
        os.dup2(nowhere.fileno(), 1)
    try:
        yield
    finally:
        ctypes.CDLL(None).fflush(None)
        os.dup2(saved, 1)
        os.close(saved)
