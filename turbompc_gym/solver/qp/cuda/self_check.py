"""The self-check of a GPU: small QPs, forward and backward, against the CPU's answers."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from turbompc_gym.common.trees import PyTree

from ...api.checks import Numbers
from ...api.options import Options
from ...runtime.native import native
from ..cones import Cones
from ..data import Layout, Linear, Method, Purpose, Qp, Request, Settings, result_shapes

Comparison = tuple[str, np.ndarray, np.ndarray]  # its name, the GPU's numbers and the right ones
Comparisons = Callable[[jax.Device], Iterator[Comparison]]

_LANES = 20
_TOLERANCE = 1e-9
_AGREEMENT = 1e-6
_IN_SHARED = {"threads": 32, "shared_bytes": 2**20}
_IN_GLOBAL = {"threads": 128, "shared_bytes": 0}
_MIXED = {"threads": 64, "shared_bytes": 2**13}  # only the factors fit


class _Case(NamedTuple):
    name: str
    method: Method
    purpose: Purpose
    linear: Linear
    tuning: dict[str, int]
    conic: bool = False
    lanes: int = _LANES
    horizon: int = 3


_CASES = (
    _Case("Newton", Method.NEWTON, Purpose.WHOLE, Linear.CHOLESKY, _IN_SHARED),
    _Case("Newton in global memory", Method.NEWTON, Purpose.STEP, Linear.CHOLESKY, _IN_GLOBAL),
    _Case("ADMM", Method.ADMM, Purpose.WHOLE, Linear.PCG, _IN_SHARED),
    _Case("a derivative", Method.NEWTON, Purpose.DERIVATIVE, Linear.CHOLESKY, _IN_GLOBAL),
    _Case("cones and prices", Method.NEWTON, Purpose.WHOLE, Linear.CHOLESKY, _IN_SHARED, True),
    _Case("a QP in both memories", Method.NEWTON, Purpose.STEP, Linear.CHOLESKY, _MIXED, horizon=6),
    # Its workspace is more than the 48 KiB that a kernel gets unasked, and fits in sm_75's 64.
    _Case("a long QP", Method.NEWTON, Purpose.WHOLE, Linear.CHOLESKY, _IN_SHARED, False, 2, 34),
)


def disagreement(comparisons: Comparisons, device: jax.Device) -> str | None:
    """The first way in which the device's answers are wrong, if there is one."""
    try:
        for name, found, expected in comparisons(device):
            error = np.max(np.abs(found - expected) / (1 + np.abs(expected)))
            if not error <= _AGREEMENT:
                return f"it is off by {error:.1e} in {name}"
    except (jax.errors.JaxRuntimeError, ValueError) as error:  # JAX raises a handler's as either
        return str(error).splitlines()[0]
    return None


def tight_settings(method: Method, purpose: Purpose) -> Settings:
    admm = {name: getattr(Options, name) for name in Settings._fields if name.startswith("admm_")}
    return Settings(method, purpose, 2000, _TOLERANCE, _TOLERANCE, _TOLERANCE, **admm)


def solve_on_cpu(qp: Sequence[jax.Array], layout: Layout, settings: Settings) -> list[np.ndarray]:
    """One QP, with no help from JAX: JAX_PLATFORMS may leave the CPU out."""
    results = [np.zeros(shape) for shape in result_shapes(layout, Qp(*qp).values.shape[-1])]
    arrays = [np.ascontiguousarray(array, np.float64) for array in qp]
    native.solve_qp(layout.table().tolist(), arrays, results, settings.attributes(layout))
    return results


def comparisons(library: str, device: jax.Device) -> Iterator[Comparison]:
    def call(kind: str, like: list[np.ndarray], arrays: PyTree, **attributes: float) -> PyTree:
        types = [jax.ShapeDtypeStruct(array.shape, np.float64) for array in like]
        target = jax.ffi.ffi_call(f"turbompc_{library}_{kind}", types)
        return jax.device_get(target(*jax.device_put(arrays, device), rank=1, **attributes))

    random = np.random.default_rng(0)
    for case in _CASES:
        qp, layout = random_batch(random, case.purpose, case.lanes, case.horizon)
        if case.conic:
            qp, layout = with_a_cone_and_prices(random, qp, layout)
        settings = tight_settings(case.method, case.purpose)
        lanes = [
            solve_on_cpu([array[lane % len(array)] for array in qp], layout, settings)
            for lane in range(case.lanes)
        ]
        expected = [np.stack(parts) for parts in zip(*lanes, strict=True)]
        attributes = settings.attributes(layout, case.linear) | case.tuning
        found = call("qp", expected, [layout.table(), *qp], **attributes)
        yield f"the status of {case.name}", found[3][:, 0], expected[3][:, 0]
        for part, name in enumerate(("solution", "costates", "multipliers")):
            yield f"the {name} of {case.name}", found[part][1:], expected[part][1:]

    strips, right_side, solution = random_systems(random, _LANES)
    worked = np.ones((_LANES, 1))
    found = call("system", [solution, worked], [strips, right_side], indefinite=0, **_IN_SHARED)
    yield "a linear solve's status", found[1], worked
    yield "a linear solve", found[0], solution


def random_batch(
    random: np.random.Generator, purpose: Purpose, lanes: int, horizon: int = 3
) -> tuple[Qp, Layout]:
    """Feasible QPs with every kind of row. They share their dynamics, and the first holds a NaN."""
    states, n = 3, 5
    nodes, layout = horizon + 1, Layout(horizon, states, n, bounded=(3, 4), pinned=states)

    def normal(*shape: int) -> np.ndarray:
        return random.normal(size=(lanes, *shape))

    def shared(*array: Numbers) -> np.ndarray:
        return np.array([array], np.float64)

    root, gradient = normal(nodes, n, n), normal(nodes, n)
    gradient[0, 1, 0] = np.nan
    reach = np.array([0.0, np.inf, 0.0] if purpose == Purpose.DERIVATIVE else [0.2, 0.3, 0.1])
    implicit = int(purpose != Purpose.WHOLE)
    request = np.tile(np.array([Request(True, needs_proof=True)], float), (lanes, 1, 1))
    if purpose == Purpose.STEP:
        request[-1] = Request(True, regularisation=0.1, restoration=0.5)
    arrays = (
        root @ root.mT / n + np.eye(n),
        0.05 * normal(horizon * implicit, n, n),
        gradient,
        np.eye(states, n) + 0.3 * normal(horizon, states, n)[:1],
        0.1 * normal(implicit, states, n) - np.eye(states, n),
        normal(nodes, 1, n),
        0.3 * normal(horizon, states),
        0.1 * normal(nodes, 3),
        shared(-reach),
        shared(reach),
        shared([0.1, 0.0, 0.0]),
        normal(0, 3),
        normal(0, n),
        shared(np.zeros(states)),
        shared([0.0, 0.0, 1e-3 * (purpose == Purpose.STEP)]),
        shared(np.arange(1.0, n + 1)),
        request,
    )
    return Qp._make(arrays), layout


def with_a_cone_and_prices(
    random: np.random.Generator, qp: Qp, layout: Layout
) -> tuple[Qp, Layout]:
    """Adds three rows before those of a `random_batch`."""
    lanes, nodes, _, n = qp.general.shape

    def after(first: np.ndarray | list[float] | float, rows: jax.Array) -> np.ndarray:
        return np.concatenate([np.broadcast_to(first, (*rows.shape[:2], 3)), rows], axis=2)

    arrays: dict[str, Any] = {
        "general": np.concatenate([random.normal(size=(lanes, nodes, 3, n)), qp.general], axis=2),
        "values": after(0.3 * random.normal(size=(lanes, nodes, 3)), qp.values),
        "lower": after([0.0, -np.inf, -np.inf], qp.lower),
        "upper": after(np.inf, qp.upper),
        "inverse_weight": after(1.0, qp.inverse_weight),
        "price": np.array([[[0.5, 0.5, 0.5, 0.2, 0.0, 0.0]]]),
        "multipliers": after(0.0, qp.multipliers),
    }
    return qp._replace(**arrays), layout._replace(cones=Cones((3,)))


def random_systems(
    random: np.random.Generator, lanes: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Strips of S, right sides and their solutions."""
    nodes, n = 4, 3
    root = random.normal(size=(lanes, nodes, n, n))
    own, coupling = root @ root.mT + 2 * np.eye(n), random.uniform(-0.3, 0.3, root.shape)
    solution = random.normal(size=(lanes, nodes, n, 1))
    right_side = own @ solution
    right_side[:, :-1] += coupling[:, :-1] @ solution[:, 1:]
    right_side[:, 1:] += coupling[:, :-1].mT @ solution[:, :-1]
    return np.concatenate([own, coupling], axis=-1), right_side[..., 0], solution[..., 0]
