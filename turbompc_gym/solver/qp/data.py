"""A QP and its settings, as every back end takes them. native/core/interface.hpp has the shapes."""

import enum
from typing import NamedTuple

import jax
import numpy as np
from jax.typing import ArrayLike

from .cones import Cones


class Method(enum.IntEnum):
    NEWTON = 0
    ADMM = 1


class Linear(enum.IntEnum):
    """The linear solver inside a fused loop."""

    CHOLESKY = 0
    PCG = 1


class Purpose(enum.IntEnum):
    STEP = 0
    """An SQP step: regularisation is part of the objective."""
    WHOLE = 1
    """The QP is the user's problem: regularisation must not move the answer."""
    DERIVATIVE = 2
    """A KKT system: the Hessian may be indefinite, and the tolerance is relative."""


class PrimalDual(NamedTuple):
    """Scaled variables (N + 1, n), and the multipliers of the dynamics and of the rows."""

    z: jax.Array
    costates: jax.Array
    multipliers: jax.Array


class Request(NamedTuple):
    """What one lane asks of its QP. native/core/interface.hpp explains the entries."""

    wanted: ArrayLike
    regularisation: ArrayLike = 0.0
    multiplier_change: ArrayLike = 0.0
    cold_start: ArrayLike = False
    needs_proof: jax.Array | bool = False
    restoration: ArrayLike = 0.0


class Qp(NamedTuple):
    hessian: jax.Array
    cross: jax.Array
    gradient: jax.Array
    dynamics: jax.Array
    next_dynamics: jax.Array
    general: jax.Array
    defects: jax.Array
    values: jax.Array
    lower: jax.Array
    upper: jax.Array
    inverse_weight: jax.Array
    price: jax.Array
    start: jax.Array
    costates: jax.Array
    multipliers: jax.Array
    metric: jax.Array
    request: jax.Array  # one row, of a `Request`


class Layout(NamedTuple):
    horizon: int
    states: int
    variables: int
    bounded: tuple[int, ...]
    pinned: int
    cones: Cones = Cones()  # the first general rows

    def table(self) -> np.ndarray:
        """The indices that a native call takes."""
        return np.array([*self.bounded, *(self.cones.starts if self.cones else ())], np.int32)


class Settings(NamedTuple):
    method: Method
    purpose: Purpose
    max_iterations: int
    dual_tolerance: float
    primal_tolerance: float
    acceptable_violation: float
    admm_sigma: float
    admm_rho: float
    admm_relaxation: float
    admm_rho_interval: int
    admm_rho_ratio: float
    active_set_first: bool = False  # only the native code on a CPU has that method

    def attributes(self, layout: Layout, linear: Linear = Linear.CHOLESKY) -> dict[str, float]:
        """Those of the native call, which native/bindings/qp_call.hpp reads."""
        values = self._asdict() | {"pinned": layout.pinned, "linear": linear}
        values |= {"cones": len(layout.cones.sizes), "cone_rows": sum(layout.cones.sizes)}
        return {name: v if isinstance(v, float) else int(v) for name, v in values.items()}


class QpInfo(NamedTuple):
    status: jax.Array
    iterations: jax.Array
    primal_residual: jax.Array
    dual_residual: jax.Array
    regularisation: jax.Array


def result_shapes(layout: Layout, rows: int) -> list[tuple[int, ...]]:
    """Of the solution, the costates, the multipliers and the `QpInfo`."""
    horizon, states, variables, *_ = layout
    nodes = horizon + 1
    return [(nodes, variables), (horizon, states), (nodes, rows), (len(QpInfo._fields),)]
