"""Solves the QPs of a whole batch in one call, on the back end that options and platform pick."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp

from ..api.options import Options
from ..runtime.batching import Shape, call_batched, call_native, map_lanes
from . import reference
from .cuda import loader as cuda
from .data import Layout, Linear, Method, PrimalDual, Purpose, Qp, QpInfo, Settings, result_shapes
from .native_systems import check_platform

_DEFAULT_ITERATIONS = {Method.NEWTON: 500, Method.ADMM: 20_000}
_DERIVATIVE_TOLERANCE = 1e-9
# Most take two. Weights that span more digits than float64 has can take many hundreds.
_DERIVATIVE_ITERATIONS = {Method.NEWTON: 2_000, Method.ADMM: 20_000}
_UNNAMED = "auto", "auto", None
_STEP_ACCURACY = 0.1  # of the tolerance: the rest is left for the problem's curvature


def uses_native_code(options: Options) -> bool:
    return options.backend != "jax" and options.linear_solver != "dense"


def solve_qp(
    qp: Qp, layout: Layout, settings: Settings, options: Options
) -> tuple[PrimalDual, QpInfo]:
    *point, info = call_batched(_QpKernel(layout, qp.values.shape[1], settings, options), *qp)
    status, iterations, *rest = jnp.unstack(info)
    return PrimalDual(*point), QpInfo(status.astype(int), iterations.astype(int), *rest)


def settings_for(options: Options, purpose: Purpose, largest_scale: float) -> Settings:
    if purpose == Purpose.DERIVATIVE:
        method = Method.ADMM if options.gradient_method == "admm" else Method.NEWTON
        iterations = _DERIVATIVE_ITERATIONS[method]
        dual = primal = acceptable = _DERIVATIVE_TOLERANCE
    else:
        method = Method.ADMM if options.method == "admm" else Method.NEWTON
        iterations = options.max_qp_iterations or _DEFAULT_ITERATIONS[method]
        dual = options.tolerance * (_STEP_ACCURACY if purpose == Purpose.STEP else 1.0)
        # A scaled row must also meet the tolerance in the user's units.
        primal, acceptable = dual / largest_scale, options.tolerance / largest_scale
    admm = {name: getattr(options, name) for name in Settings._fields if name.startswith("admm_")}
    # A caller who names a method, a linear solver or a count of iterations means Newton's own.
    named = (options.method, options.linear_solver, options.max_qp_iterations) != _UNNAMED
    settings = Settings(method, purpose, iterations, dual, primal, acceptable, **admm)
    return settings._replace(active_set_first=method == Method.NEWTON and not named)


@dataclass(frozen=True)
class _QpKernel:
    layout: Layout
    rows: int
    settings: Settings
    options: Options

    @property
    def shapes(self) -> Sequence[Shape]:
        return result_shapes(self.layout, self.rows)

    def run(self, platform: str, rank: int, *arrays: jax.Array) -> Sequence[jax.Array]:
        backend, solver = self.options.backend, self.options.linear_solver
        if backend in ("cpu", "cuda") and backend != platform:
            raise ValueError(
                f"backend {backend!r} was asked for, but the computation runs on {platform!r}"
            )
        check_platform(solver, platform)
        target = _native_target(self.options, platform)
        if target is None:
            one_lane = partial(reference.solve, self.layout, self.settings, solver)
            return map_lanes(one_lane, rank, *arrays)
        linear = Linear.PCG if solver == "pcg" else Linear.CHOLESKY
        attributes = self.settings.attributes(self.layout, linear)
        if platform == "cuda":
            attributes |= cuda.tuning()
        return call_native(target, self.shapes, rank, [self.layout.table()], arrays, **attributes)


def _native_target(options: Options, platform: str) -> str | None:
    """The handler that runs the whole loop, or None for the JAX loop."""
    if not uses_native_code(options):
        return None
    if platform == "cpu":
        return "turbompc_solve_qp"
    if platform != "cuda":
        warnings.warn(
            f"no native solver is built for platform {platform!r}, so the much slower JAX "
            "back end runs; Options(backend='jax') asks for it without this warning",
            stacklevel=2,
        )
        return None
    library: cuda.Library = "cudss" if options.linear_solver == "cudss" else "cuda"
    if options.backend == "cuda" or library == "cudss":
        cuda.require(library)
    return f"turbompc_{library}_qp" if cuda.is_usable(library) else None
