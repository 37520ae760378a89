"""The cuDSS driver against the test double, and the errors of both libraries."""

import itertools

import emulator
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from random_calls import qp_call, solve_on_cpu, system_call

from turbompc_gym import Status
from turbompc_gym.solver.qp.data import Method, Purpose

pytestmark = pytest.mark.cuda

# A plan is kept for each size of batch, so a new size makes a new one.
new_size = itertools.count(21).__next__


def counted(call):
    """Its results, and how many analyses, factorisations and solves it took."""
    names = ("analyses", "factorisations", "solves")
    before = np.array([emulator.count(name) for name in names])
    results = call.run()
    return results, ([emulator.count(name) for name in names] - before).tolist()


def test_one_analysis_serves_later_calls_and_the_derivative():
    lanes = new_size()
    calls = [qp_call("cudss", lanes), qp_call("cudss", lanes, Purpose.DERIVATIVE, seed=1)]
    for call, analyses in zip(calls, (1, 0), strict=True):
        results, counts = counted(call)
        assert counts[0] == analyses
        assert_allclose(results[0][1:], solve_on_cpu(call)[0][1:], atol=1e-7)


@pytest.mark.parametrize(("interval", "factorisations"), [(100, 1), (25, 2)])
def test_admm_factors_again_only_when_rho_changes(interval, factorisations):
    settings = {"max_iterations": 40, "admm_rho": 1e-4, "admm_rho_interval": interval}
    call = qp_call("cudss", seed=interval).changed(method=int(Method.ADMM), **settings)
    assert counted(call)[1][1:] == [factorisations, 40]


def test_a_single_solve_keeps_its_factors_while_the_matrix_stays():
    call, solution = system_call("cudss", new_size())
    strips, right_side = call.arguments
    for matrix, vector, counts in [(1, 1, [1, 1, 1]), (1, 3, [0, 0, 1]), (3, 1, [0, 1, 1])]:
        results, found = counted(call._replace(arguments=[matrix * strips, vector * right_side]))
        assert found == counts
        assert_allclose(results[0], vector / matrix * solution, rtol=1e-10)


@pytest.mark.parametrize("library", ["cuda", "cudss"])
def test_a_bad_matrix_fails_its_own_lane_alone(library):
    call, solution = system_call(library, lanes=4)
    strips = call.arguments[0]
    strips[0, 1, 0, 0] = np.nan
    strips[1, :, :, 3:] *= 30  # indefinite, though its diagonal blocks are not
    for indefinite, expected in [(1, [0, 1, 1, 1]), (0, [0, 0, 1, 1])]:
        found, worked = call.changed(indefinite=indefinite).run()
        assert worked.ravel().tolist() == expected
        assert_allclose(found[2:], solution[2:], rtol=1e-8)


def test_a_tiny_cost_is_not_taken_for_a_zero_pivot():
    call, solution = system_call("cudss")
    assert_allclose(call._replace(arguments=[1e-40 * a for a in call.arguments]).run()[0], solution)


def test_old_plans_are_released():
    live = []
    for _ in range(10):
        system_call("cudss", new_size())[0].run()
        live.append(emulator.count("live objects"))
    assert live[7] == live[8] == live[9]


@pytest.mark.parametrize("library", ["cuda", "cudss"])
@pytest.mark.parametrize("kind", ["qp", "system"])
def test_every_status_reaches_python(library, kind):
    """Makes the first call of CUDA or cuDSS fail, then the second, and so on to the last."""

    def fill_the_cache():
        for lanes in range(4, 12):
            system_call("cudss", lanes)[0].changed(threads=32).run()

    call = qp_call(library, 2) if kind == "qp" else system_call(library, 2)[0]
    call = call.changed(shared_bytes=0, max_iterations=2)
    fill_the_cache()
    live, failed = emulator.count("live objects"), set()
    for position in itertools.count(1):
        emulator.library().emulated_failure(position)
        try:
            results, message = call.run(), None
        except (jax.errors.JaxRuntimeError, ValueError) as error:
            message = str(error)
        name = emulator.library().emulated_failure(0).decode()
        if not name:
            break
        assert message and (name in message or "cudssDataGet" in message), (name, message)
        failed.add(name)
        fill_the_cache()
        assert emulator.count("live objects") == live
    assert message is None
    assert results[-1][-1, 0] == (Status.MAX_ITERATIONS if kind == "qp" else 1)
    assert {"workspace", "cudaLaunchKernelEx"} <= failed
    assert library == "cuda" or {"cudssExecute", "cudssDestroy", "device error"} <= failed


@pytest.mark.parametrize("library", ["cuda", "cudss"])
def test_an_empty_batch_launches_nothing(library):
    call, launches = system_call(library, lanes=0)[0], emulator.count("cudaLaunchKernelEx")
    assert emulator.replay("plain", [call])[0][0].shape == (0, 4, 3)
    assert call.run()[0].size == 0 and emulator.count("cudaLaunchKernelEx") == launches
