"""The GPU's factorisation against the CPU's, for every structure of S and every cut of a panel."""

import itertools

import emulator
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from random_calls import solve_on_cpu

from turbompc_gym.solver.qp.cuda import loader as cuda
from turbompc_gym.solver.qp.cuda.self_check import tight_settings
from turbompc_gym.solver.qp.data import Layout, Method, Purpose, Qp, Request, result_shapes

pytestmark = pytest.mark.cuda

# States and variables. The largest strip has more columns than a warp has threads.
SIZES = [(1, 1), (1, 2), (2, 3), (3, 4), (4, 5), (2, 7), (6, 6), (5, 9), (16, 20)]
HORIZONS = [1, 2, 3, 5]


def short_call(random, states, n, constant, implicit, coupled, method, purpose, concavity):
    """Two iterations, which are too few to make up for a wrong linear solve."""
    horizon, pinned = int(random.choice(HORIZONS)), int(random.integers(states + 1))
    nodes, steps = horizon + 1, 1 if constant else horizon
    layout = Layout(horizon, states, n, bounded=(n - 1, n - 1), pinned=pinned)
    root = random.normal(size=(min(3, nodes) if constant else nodes, n, n))
    hessian = root @ root.mT / n + np.eye(n)
    hessian[random.integers(len(hessian)), -1, -1] -= concavity
    reach = np.array([[np.inf if purpose == Purpose.DERIVATIVE else 0.3] * 3])
    arrays = (
        hessian,
        0.05 * random.normal(size=(steps * coupled, n, n)),
        random.normal(size=(nodes, n)),
        np.eye(states, n) + 0.3 * random.normal(size=(steps, states, n)),
        0.1 * random.normal(size=(steps * implicit, states, n)) - np.eye(states, n),
        random.normal(size=(nodes, 1, n)),
        random.normal(size=(horizon, states)),
        random.normal(size=(nodes, 3)),
        -reach,
        reach,
        np.full((1, 3), 0.1),
        np.zeros((0, 3)),
        np.zeros((0, n)),
        np.zeros((1, states)),
        np.zeros((1, 3)),
        np.ones((1, n)),
        np.array([Request(True)], float),
    )
    settings = tight_settings(method, purpose)._replace(max_iterations=2)
    tuning = cuda.tuning() | {"rank": 1, "threads": int(random.choice([32, 64]))}
    return emulator.Call(
        "turbompc_cuda_qp",
        [layout.table(), *(array[None] for array in Qp._make(arrays))],
        [(1, *shape) for shape in result_shapes(layout, 3)],
        settings.attributes(layout) | tuning,
    )


@pytest.mark.parametrize("sanitiser", ["thread", "address"])
@pytest.mark.parametrize(
    ("method", "purpose", "concavity"),
    [
        (Method.ADMM, Purpose.WHOLE, 0.0),
        (Method.NEWTON, Purpose.STEP, 30.0),
        (Method.NEWTON, Purpose.DERIVATIVE, 30.0),
    ],
    ids=["definite", "regularised", "indefinite"],
)
def test_the_first_steps_are_the_cpus(sanitiser, method, purpose, concavity):
    random = np.random.default_rng(0)
    calls = [
        short_call(random, *sizes, *structure, method, purpose, concavity)
        for sizes in SIZES
        for structure in itertools.product([False, True], repeat=3)
    ]
    regularised = False
    for call, found in zip(calls, emulator.replay(sanitiser, calls), strict=True):
        expected = solve_on_cpu(call)
        assert_array_equal(found[3][:, -1], expected[3][:, -1])  # the regularisation
        assert_allclose(found[0], expected[0], rtol=1e-6, atol=1e-7, err_msg=str(call.shapes))
        regularised |= found[3][0, -1] > 0
    assert regularised == (purpose == Purpose.STEP)
