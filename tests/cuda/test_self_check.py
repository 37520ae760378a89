"""A GPU that gives wrong answers is found out, reported and not used."""

import emulator
import jax
import pytest
from numpy.testing import assert_allclose

import turbompc_gym as tg
from turbompc_gym.cli import main
from turbompc_gym.solver.qp.cuda import loader as cuda
from turbompc_gym.solver.qp.cuda import self_check

pytestmark = [pytest.mark.cuda, pytest.mark.usefixtures("emulated")]

TOY = tg.Problem(
    1, 1, 1, tg.discrete(lambda x, u, p, t: x + u), lambda x, u, p, t: (x + u) @ (x + u) + u @ u
)


def solve(**options):
    return jax.jit(lambda x: tg.solve(TOY, x, options=tg.Options(**options)).controls[0])(1.0)


@pytest.fixture
def wrong_derivatives(monkeypatch):
    """The two sides disagree, a little, in the backward solve alone."""
    solve_on_cpu = self_check.solve_on_cpu

    def spoilt(qp, layout, settings):
        results = solve_on_cpu(qp, layout, settings)
        results[1] *= 1 + 1e-4 * (settings.purpose == self_check.Purpose.DERIVATIVE)
        return results

    monkeypatch.setattr(self_check, "solve_on_cpu", spoilt)


def test_it_runs_once_at_the_first_solve_and_leaves_cudss_alone():
    launches, handles = [], emulator.count("cudssSetStream")
    for _ in range(2):
        before = emulator.count("cudaLaunchKernelEx")
        assert_allclose(solve(), -0.5, atol=1e-6)
        launches.append(emulator.count("cudaLaunchKernelEx") - before)
    assert launches[0] > launches[1] == 1
    assert emulator.count("cudssSetStream") == handles


def test_a_disagreement_is_loud_and_the_kernel_is_not_used(wrong_derivatives, capsys):
    with pytest.raises(RuntimeError, match=r"self-check FAILED.*costates of a derivative"):
        solve(backend="cuda")
    launches = emulator.count("cudaLaunchKernelEx")
    with pytest.warns(RuntimeWarning, match=r"NOT used.*self-check FAILED"):
        assert_allclose(solve(), -0.5, atol=1e-6)
    assert emulator.count("cudaLaunchKernelEx") == launches
    main(["doctor"])
    assert capsys.readouterr().out.count("self-check FAILED") == 2


def test_an_error_on_the_device_fails_it():
    emulator.library().emulated_failure(1)
    assert "cudaGetDevice failed with cudaErrorUnknown" in cuda.describe("cuda")
