"""Which code a solve is lowered to, and the combinations that do not exist. None needs nvcc."""

import re
import types

import jax
import pytest

import turbompc_gym as tg
from turbompc_gym.solver import describe_backends
from turbompc_gym.solver.compiler.gpu import images
from turbompc_gym.solver.qp.cuda import loader as cuda

TOY = tg.Problem(1, 1, 1, tg.discrete(lambda x, u, p, t: x + u), lambda x, u, p, t: u @ u)


def calls(platform, **options):
    """Our targets in a solve that is lowered for the platform."""
    solve = jax.jit(lambda x0: tg.solve(TOY, x0, options=tg.Options(**options)).controls)
    text = solve.trace(1.0).lower(lowering_platforms=(platform,)).as_text()
    return set(re.findall(r"custom_call @(turbompc_\w*(?:qp|system|solve\b))", text))


@pytest.fixture
def no_gpu(monkeypatch):
    monkeypatch.setattr(cuda, "devices", list)


@pytest.fixture
def gpu_without_a_build(monkeypatch, tmp_path):
    monkeypatch.setattr(cuda, "devices", lambda: [types.SimpleNamespace(device_kind="some GPU")])
    monkeypatch.setattr(cuda, "library_path", lambda name: tmp_path / f"{name}.so")


@pytest.mark.parametrize(
    ("platform", "options", "target"),
    [
        ("cpu", {}, "turbompc_solve"),
        ("cpu", {"linear_solver": "pcg"}, "turbompc_solve_qp"),
        ("cuda", {}, "turbompc_cuda_qp"),
        ("cuda", {"linear_solver": "cudss"}, "turbompc_cudss_qp"),
    ],
)
def test_the_back_end_follows_the_platform(no_gpu, platform, options, target):
    """With no GPU to compile a kernel for, the loop stays in XLA."""
    assert calls(platform, **options) == {target}


def test_a_whole_solve_holds_code_for_its_gpu_but_an_export_runs_on_any(no_gpu, monkeypatch):
    monkeypatch.setattr(cuda, "architecture", lambda _: 89)
    monkeypatch.setattr(images, "image", lambda _, architecture: b"code %d" % architecture)
    assert calls("cuda") == calls("cuda", backend="cuda") == {"turbompc_cuda_solve"}
    assert calls("cuda", linear_solver="pcg") == {"turbompc_cuda_qp"}
    solve = jax.jit(lambda x0: tg.solve(TOY, x0).controls)
    assert 'sm_89 = "code 89"' in solve.trace(1.0).lower(lowering_platforms=("cuda",)).as_text()
    allowed = [jax.export.DisabledSafetyCheck.custom_call("turbompc_cuda_qp")]
    exported = jax.export.export(solve, platforms=["cuda"], disabled_checks=allowed)(1.0)
    assert "turbompc_cuda_qp" in exported.mlir_module()


@pytest.mark.parametrize(("capability", "number"), [("7.5", 75), ("12.0", 120), ("gfx942", None)])
def test_a_devices_architecture(capability, number):
    assert cuda.architecture(types.SimpleNamespace(compute_capability=capability)) == number


@pytest.mark.parametrize(
    ("backend", "solver"),
    [("cpu", "cudss"), ("cpu", "dense"), ("cuda", "dense"), ("auto", "native_pcg")],
)
def test_a_combination_that_does_not_exist(backend, solver):
    with pytest.raises(ValueError, match=f"'{solver}' exists only with backend .*not '{backend}'"):
        tg.Options(backend=backend, linear_solver=solver)


@pytest.mark.parametrize(
    "options",
    [{"backend": "cuda"}, {"linear_solver": "cudss"}, {"linear_solver": "cudss", "backend": "jax"}],
)
def test_gpu_code_on_a_cpu(options):
    with pytest.raises(ValueError, match=r"cuda.* but the computation runs on 'cpu'"):
        calls("cpu", **options)


def test_a_missing_build_is_a_warning_or_an_error(gpu_without_a_build):
    with pytest.warns(RuntimeWarning, match=r"NOT used.*TURBOMPC_CUDA=ON"):
        assert calls("cuda") == set()
    for options in ({"backend": "cuda"}, {"linear_solver": "cudss"}):
        with pytest.raises(RuntimeError, match="was not built"):
            calls("cuda", **options)
    assert describe_backends()["cuda"].startswith("not usable: it was not built")


def test_a_missing_cudss_names_the_extras(gpu_without_a_build, monkeypatch):
    def refuse(path, *_):
        raise OSError(f"{path}: cannot open shared object file")

    cuda.library_path("cudss").touch()
    monkeypatch.setattr(cuda.ctypes, "CDLL", refuse)
    with pytest.raises(RuntimeError, match=r"libcudss\.so\.1.*cuda12 and cuda13 extras"):
        calls("cuda", linear_solver="cudss")


@pytest.mark.parametrize(
    ("name", "value"), [("THREADS", "48"), ("THREADS", "512"), ("SHARED_BYTES", "-1")]
)
def test_bad_tuning(monkeypatch, name, value):
    monkeypatch.setenv(f"TURBOMPC_CUDA_{name}", value)
    with pytest.raises(ValueError, match=f"TURBOMPC_CUDA_{name} must be .*{value}"):
        cuda.tuning()
