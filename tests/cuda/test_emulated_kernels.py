"""The kernels on the emulator: the solver's tests, the CPU's answers, the sanitisers."""

import os
import subprocess
import sys

import emulator
import numpy as np
import pytest
import recorder
from numpy.testing import assert_allclose, assert_array_equal
from random_calls import qp_call, solve_on_cpu, system_call

from turbompc_gym import Status
from turbompc_gym.solver.qp.data import Linear, Method, Purpose

pytestmark = pytest.mark.cuda

SOLVER_TESTS = ["tests/solver/nlp/test_cases.py", "tests/solver/nlp/test_published.py"]
LINEAR_SOLVERS = {
    "cholesky": {},
    "pcg": {"linear": int(Linear.PCG)},
    "cudss": {"target": "turbompc_cudss_qp"},
}


def run_solver_tests(folder, *options):
    """With the emulator in place of the CPU path. Returns the calls that they made."""
    arguments = ["-q", "-p", "recorder", f"--record-into={folder}", *options, *SOLVER_TESTS]
    process = subprocess.run(
        [sys.executable, "-m", "pytest", *arguments, "-k", "not jax and not fine_grid"],
        cwd=emulator.ROOT,
        env=os.environ | {"PYTHONPATH": os.path.dirname(__file__)},
        capture_output=True,
        text=True,
        check=False,
    )
    assert process.returncode == 0, process.stdout[-5000:] + process.stderr[-5000:]
    return list(recorder.read(folder))


@pytest.fixture(scope="module")
def solver_qps(tmp_path_factory):
    return run_solver_tests(tmp_path_factory.mktemp("recorded"), "--loop-in-xla")


@pytest.fixture(scope="module")
def calls(solver_qps):
    """Those QPs, and random ones with large blocks, negative curvature, a skipped lane or cones."""

    def concave(qp):
        return qp._replace(hessian=qp.hessian - np.diag([0, 0, 0, 9.0, 9.0]))

    def one_skipped(qp):
        return qp._replace(request=qp.request * np.array([1.0, 0, 1])[:, None, None])

    edited = [qp_call(edit=edit) for edit in (concave, one_skipped)] + [qp_call(conic=True)]
    return [*solver_qps, *(qp_call(purpose=purpose) for purpose in Purpose), *edited]


def assert_same(call, found, expected):
    status = expected[3][..., 0]
    assert_array_equal(found[3][..., 0], status, str(call.attributes))
    # Where constraints hold the solution at zero, what is left is the rounding of P^-1 q.
    curvature, slope = (np.max(np.abs(np.nan_to_num(call.arguments[i]))) for i in (1, 3))
    rounding = [1e-15 * slope / curvature if curvature else 0, 0, 0]
    for ours, theirs, noise in zip(found[:3], expected[:3], rounding, strict=True):
        ours, theirs = ours[status == Status.SOLVED], theirs[status == Status.SOLVED]
        size = max(np.max(np.abs(theirs), initial=0), 1)
        assert_allclose(
            ours, theirs, rtol=0, atol=1e-7 * size + noise, err_msg=str(call.attributes)
        )


def test_the_solvers_tests_pass_with_each_solve_in_one_launch(tmp_path):
    recorded = run_solver_tests(tmp_path)
    assert {(call.target, call.attributes.get("purpose")) for call in recorded} == {
        ("turbompc_cuda_solve", None),
        ("turbompc_cuda_qp", Purpose.DERIVATIVE),
    }


def test_and_with_the_loop_in_xla(solver_qps):
    assert {call.target for call in solver_qps} == {"turbompc_cuda_qp"}
    assert {call.attributes["purpose"] for call in solver_qps} == set(Purpose)


@pytest.mark.parametrize("solver", LINEAR_SOLVERS)
def test_every_qp_has_the_cpus_answer(calls, solver):
    changed = [call.changed(**LINEAR_SOLVERS[solver]) for call in calls]
    for call, found in zip(changed, emulator.replay("plain", changed), strict=True):
        assert_same(call, found, solve_on_cpu(call))


def test_cholesky_takes_the_cpus_admm_steps(calls):
    short = [call.changed(method=int(Method.ADMM), max_iterations=20) for call in calls]
    for call, found in zip(short, emulator.replay("plain", short), strict=True):
        expected = solve_on_cpu(call)
        assert_array_equal(found[3][..., :2], expected[3][..., :2])
        finite = expected[3][..., 0] != Status.NON_FINITE
        assert_allclose(found[0][finite], expected[0][finite], rtol=1e-6, atol=1e-7)


def test_a_lane_depends_on_neither_its_batch_nor_its_memory():
    """Twenty lanes in global memory are more than the emulated device gives blocks."""
    call = qp_call(lanes=20)
    alone = call._replace(
        arguments=[call.arguments[0], *(array[-1:] for array in call.arguments[1:])],
        shapes=[(1, *shape[1:]) for shape in call.shapes],
    )
    expected, used = alone.run(), set()
    for limit in (0, 4096, 2**20):
        for found, wanted in zip(call.changed(shared_bytes=limit).run(), expected, strict=True):
            assert_array_equal(found[-1:], wanted)
        used.add(emulator.count("last shared bytes"))
    assert len(used) == 3  # neither piece of the workspace, the linear solver's, and both


@pytest.fixture(scope="module")
def kinds(calls):
    """One call for each shape, purpose and path through the method, but for long horizons."""
    found = {}
    for call in calls:
        status, iterations, _, _, regularisation = np.unstack(solve_on_cpu(call)[3], axis=-1)
        shapes = [array.shape for array in call.arguments]
        path = (status.tolist(), np.any(iterations > 12), np.any(regularisation > 0))
        found.setdefault(str((shapes, call.attributes["purpose"], path)), call)
    return [call for call in found.values() if call.shapes[0][-2] <= 21]


SHORT_ADMM = {"method": int(Method.ADMM), "max_iterations": 6, "admm_rho_interval": 5}
VARIANTS = [
    {},
    {"shared_bytes": 0} | SHORT_ADMM,
    LINEAR_SOLVERS["cudss"],
    LINEAR_SOLVERS["cudss"] | SHORT_ADMM,
    LINEAR_SOLVERS["pcg"] | SHORT_ADMM,
]


def assert_clean(sanitiser, calls):
    for call, found in zip(calls, emulator.replay(sanitiser, calls), strict=True):
        assert_same(call, found, solve_on_cpu(call))


@pytest.mark.parametrize("sanitiser", ["thread", "address"])
def test_the_sanitisers_find_nothing_in_any_kind_of_qp(kinds, sanitiser):
    """ThreadSanitizer knows no warps: one of them shows it every race outside the reductions."""
    assert_clean(sanitiser, [call.changed(threads=32, **v) for call in kinds for v in VARIANTS])


@pytest.mark.parametrize("threads", [64, 96, 256])
@pytest.mark.parametrize("sanitiser", ["thread", "address"])
def test_the_sanitisers_find_nothing_in_larger_blocks(sanitiser, threads):
    short = {"threads": threads, "max_iterations": 2}
    calls = [qp_call(lanes=2).changed(**variant | short) for variant in VARIANTS]
    assert_clean(sanitiser, [qp_call(lanes=2).changed(threads=threads), *calls])


@pytest.mark.parametrize("sanitiser", ["thread", "address"])
def test_the_sanitisers_find_nothing_with_more_problems_than_blocks(sanitiser):
    crowded = {"threads": 64, "shared_bytes": 0}
    assert_clean(sanitiser, [qp_call(lanes=10).changed(**crowded)])
    for library in ("cuda", "cudss"):
        call, solution = system_call(library, lanes=9)
        assert_allclose(emulator.replay(sanitiser, [call.changed(**crowded)])[0][0], solution)


@pytest.mark.parametrize("sanitiser", ["thread", "address"])
def test_the_sanitisers_find_nothing_on_the_rounded_path(sanitiser):
    """With a nearly linear cost, the active set is slow to settle."""

    def flat(qp):
        return qp._replace(hessian=1e-4 * qp.hessian)

    call = qp_call(lanes=2, purpose=Purpose.WHOLE, seed=7, horizon=30, edit=flat, conic=True)
    assert solve_on_cpu(call)[3][1, 1] > 60
    assert_clean(sanitiser, [call.changed(threads=32)])


def test_thread_sanitiser_finds_a_missing_barrier():
    call = qp_call().changed(threads=64)
    assert_same(call, emulator.replay("thread", [call])[0], solve_on_cpu(call))
    broken = emulator.start_replay("broken", [call])
    assert broken.returncode != 0
    assert b"ThreadSanitizer: data race" in broken.stderr and b"block.cuh" in broken.stderr


def test_address_sanitiser_finds_an_overrun():
    call = qp_call()
    short = call._replace(shapes=[*call.shapes[:3], (3, 4)])
    assert b"heap-buffer-overflow" in emulator.start_replay("address", [short]).stderr
