"""A GPU that gives wrong answers is found out, reported and not used."""

import subprocess
import sys
from pathlib import Path

import emulator
import jax
import pytest
from numpy.testing import assert_allclose

import turbompc_gym as tg
from turbompc_gym.cli import main
from turbompc_gym.solver.compiler.gpu import images, toolchain
from turbompc_gym.solver.nlp.whole import gpu
from turbompc_gym.solver.qp.cuda import loader as cuda
from turbompc_gym.solver.qp.cuda import self_check

pytestmark = [pytest.mark.cuda, pytest.mark.usefixtures("emulated")]

REAL_IMAGE = images.image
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
    assert capsys.readouterr().out.count("self-check FAILED") == 3


def launches_of_a_solve():
    """Of the whole-solve kernel, and of all kernels."""
    before = [emulator.count(name) for name in ("cuLaunchKernel", "cudaLaunchKernelEx")]
    assert_allclose(solve(), -0.5, atol=1e-6)
    return emulator.count("cuLaunchKernel") - before[0], emulator.count(
        "cudaLaunchKernelEx"
    ) - before[1]


def test_a_wrong_whole_solve_leaves_the_loop_in_xla_round_the_qp_kernel(monkeypatch):
    def with_a_wrong_sine(source, architecture):
        return emulator.host_image(source.replace("sin(", "sin(1e-4 + "), architecture)

    monkeypatch.setattr(images, "image", with_a_wrong_sine)
    assert "FAILED" in gpu.describe() and not cuda.find_fault("cuda")
    with pytest.warns(RuntimeWarning, match=r"NOT one launch.*plan of a whole solve"):
        assert launches_of_a_solve() == (0, 1)


def test_so_does_a_compiler_that_is_missing(monkeypatch):
    def refuse(name):
        raise OSError(f"{name}: cannot open shared object file")

    monkeypatch.setattr(images, "image", REAL_IMAGE)
    monkeypatch.setattr(toolchain, "load_library", refuse)
    assert not cuda.find_fault("cuda")
    with pytest.warns(RuntimeWarning, match=r"NOT one launch.*nvrtc did not load.*extras"):
        assert launches_of_a_solve() == (0, 1)


def test_and_so_do_more_arrays_than_a_kernel_takes():
    def cost(x, u, p, t):
        return (x + u) @ (x + u) + u @ u + sum(weight * u[0] ** 2 for weight in p)

    problem = tg.Problem(1, 1, 1, TOY.dynamics, cost)
    with pytest.warns(RuntimeWarning, match=r"NOT one launch.*129 arrays.*takes 128"):
        assert_allclose(tg.solve(problem, 1.0, [2 / 129] * 129).controls[0], -0.25, atol=1e-6)


@pytest.mark.parametrize(
    "check", [lambda: cuda.find_fault("cuda"), gpu.find_fault], ids=["QP", "whole"]
)
@pytest.mark.parametrize("placement", ["48 to 64 KiB shared", "mixed placement"])
def test_it_tries_every_placement(check, placement):
    before = emulator.count(placement)
    assert check() is None and emulator.count(placement) > before


def test_it_touches_only_a_gpu_that_the_program_runs_on():
    command = [sys.executable, Path(__file__).with_name("several_gpus.py")]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr


def test_an_error_on_the_device_fails_it():
    emulator.library().emulated_failure(1)
    assert "cudaGetDevice failed with cudaErrorUnknown" in cuda.describe("cuda")
