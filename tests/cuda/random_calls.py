"""Calls of the handlers on random data, and what the CPU path makes of a call."""

import numpy as np
from emulator import Call

from turbompc_gym.solver.qp.cones import Cones
from turbompc_gym.solver.qp.cuda import loader as cuda
from turbompc_gym.solver.qp.cuda import self_check
from turbompc_gym.solver.qp.data import Layout, Method, Purpose, Qp, Settings, result_shapes


def qp_call(
    library="cuda",
    lanes=3,
    purpose=Purpose.STEP,
    seed=0,
    edit=lambda qp: qp,
    conic=False,
    horizon=3,
):
    """Every kind of row, in Newton's method. The first lane holds a NaN."""
    qp, layout = self_check.random_batch(np.random.default_rng(seed), purpose, lanes, horizon)
    if conic:
        qp, layout = self_check.with_a_cone_and_prices(np.random.default_rng(seed), qp, layout)
    settings = self_check.tight_settings(Method.NEWTON, purpose)
    return Call(
        f"turbompc_{library}_qp",
        [layout.table(), *edit(qp)],
        [(lanes, *shape) for shape in result_shapes(layout, qp.values.shape[-1])],
        settings.attributes(layout) | cuda.tuning() | {"rank": 1},
    )


def system_call(library="cuda", lanes=3, seed=0):
    """The call and its solution."""
    strips, right_side, solution = self_check.random_systems(np.random.default_rng(seed), lanes)
    attributes = cuda.tuning() | {"rank": 1, "indefinite": 0}
    shapes = [solution.shape, (lanes, 1)]
    return Call(f"turbompc_{library}_system", [strips, right_side], shapes, attributes), solution


def solve_on_cpu(call):
    """A QP call's results, lane by lane."""
    table, *arrays = call.arguments
    bounded, starts = np.split(
        table, [Qp(*arrays).values.shape[-1] - Qp(*arrays).general.shape[-2]]
    )
    *batch, nodes, n = call.shapes[0]
    layout = Layout(nodes - 1, call.shapes[1][-1], n, tuple(bounded), call.attributes["pinned"])
    layout = layout._replace(cones=Cones(tuple(np.diff(starts).tolist())))
    settings = Settings(*(call.attributes[name] for name in Settings._fields))
    settings = settings._replace(active_set_first=False)  # which a GPU does not have
    arrays = [np.broadcast_to(array, (*batch, *array.shape[len(batch) :])) for array in arrays]
    results = [np.zeros(shape) for shape in call.shapes]
    for lane in np.ndindex(*batch):
        qp = Qp(*(array[lane] for array in arrays))
        if qp.request[0, 0]:
            solved = self_check.solve_on_cpu(qp, layout, settings)
            for result, part in zip(results, solved, strict=True):
                result[lane] = part
    return results
