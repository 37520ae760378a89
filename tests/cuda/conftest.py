"""Devices for the tests of the linear solvers and the CUDA back end."""

import cart
import emulator
import jax
import pytest

from turbompc_gym.solver.qp.cuda import loader as cuda


@pytest.fixture(autouse=True)
def on_the_cpu():
    """Even where there is a GPU, and with no verdict on it kept from one test to the next."""
    cuda.verdicts.clear()
    with jax.default_device(jax.devices("cpu")[0]):
        yield
    cuda.verdicts.clear()


@pytest.fixture(scope="session")
def by_default():
    """The cart's run on the CPU, with default options."""
    with jax.default_device(jax.devices("cpu")[0]):
        return cart.run()


@pytest.fixture
def emulated(monkeypatch):
    emulator.install(monkeypatch)


@pytest.fixture(params=["emulated", "real"])
def gpu(request):
    """Runs the test on the emulator, and on a GPU if there is one."""
    if request.param == "emulated":
        launches = emulator.count("cudaLaunchKernelEx")
        yield request.getfixturevalue("emulated")
        assert emulator.count("cudaLaunchKernelEx") > launches
    elif not cuda.devices():
        pytest.skip("JAX sees no GPU")
    else:
        with jax.default_device(cuda.devices()[0]):
            yield
