"""Settings and fixtures for all tests."""

import importlib.util
import os
import shutil
import sys
import tempfile

import pytest

# One compilation cache for the test run and its subprocesses, away from the user's own.
CACHE = tempfile.mkdtemp(prefix="turbompc-gym-tests-")
os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", CACHE)
os.environ.setdefault("TURBOMPC_CACHE_DIR", CACHE)
os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.05")


def pytest_addoption(parser):
    parser.addoption("--native-module", help="a build of the native module to test in its place")
    parser.addoption("--vector-width", type=int, help="fail unless every test runs at this width")


def pytest_configure(config):
    if path := config.getoption("--native-module"):
        spec = importlib.util.spec_from_file_location("turbompc_gym._native", path)
        sys.modules[spec.name] = importlib.util.module_from_spec(spec)
        spec.loader.exec_module(sys.modules[spec.name])


def pytest_unconfigure(config):
    shutil.rmtree(CACHE, ignore_errors=True)


@pytest.fixture(autouse=True)
def vector_width(pytestconfig):
    """A run that is meant for one width must not pass on another."""
    yield
    if width := pytestconfig.getoption("--vector-width"):
        from turbompc_gym.solver import describe_backends

        assert describe_backends()["vector width"] == f"{width} doubles"


@pytest.fixture
def registry():
    """`register_task`, undone after the test."""
    import gymnasium as gym

    from turbompc_gym.envs.registry import TASKS, register_task

    tasks, specs = dict(TASKS), dict(gym.registry)
    yield register_task
    for table, before in ((TASKS, tasks), (gym.registry, specs)):
        table.clear()
        table.update(before)


@pytest.fixture
def instruction_sets():
    """Selects each that this processor has, in turn."""
    from turbompc_gym.solver.runtime.native import native

    before = native.instruction_set()
    yield (native.select_instruction_set(name) for name in native.instruction_sets())
    native.select_instruction_set(before)
