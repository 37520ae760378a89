"""Each task's exported policy gives the actions that Python does, here and on other processors."""

import functools
import re
import sys
from pathlib import Path

import gymnasium as gym
import jax
import numpy as np
import pytest
from exported.builds import run
from exported.episodes import record
from numpy.testing import assert_allclose, assert_array_equal

import turbompc_gym as tg
from turbompc_gym.envs.registry import TASKS

pytestmark = pytest.mark.exported

# At racing's own tolerance of 1e-3, rounding decides when a QP stops. That moves a force of 2,000 N
# by up to 1e-4 N, also between two instruction sets in Python. So its forces are compared in kN.
UNITS = dict.fromkeys(TASKS, 1.0) | {"racing": np.array([1.0, 1e3, 1e3])}

# What a controller may take from the C library, and from the compiler's own.
OF_LIBM = "sqrt|sin|cos|sincos|tan|atan|atan2|exp|log|log1p|tanh|pow|fmod|floor|trunc|rint|round"
ALLOWED = (
    rf"{OF_LIBM}|mem(cpy|set|cmp|move)|strcmp|_GLOBAL_OFFSET_TABLE_|__aeabi_\w+|_ZN8turbompc\w+"
)


@pytest.fixture(scope="module")
def exported(tmp_path_factory):
    """A policy whose parameters have all moved, as if by training, and whole episodes of it."""

    @functools.cache
    def of_task(name, **options):
        env, random = gym.make(TASKS[name].id), np.random.default_rng(0)
        policy, folder = tg.make_policy(env, options=options), tmp_path_factory.mktemp(name)
        policy.parameters = jax.tree.map(
            lambda x: x + random.uniform(-0.02, 0.02, x.shape), policy.parameters
        )
        tg.export(policy, folder)
        return folder, record(env, policy, policy.task.episode_steps + 1)

    return of_task


def assert_replays(built, episodes, steps=None, units=1.0):
    episodes = jax.tree.map(lambda rows: rows[:steps], episodes)
    found = built.replay(episodes.observations, episodes.starts)
    assert_array_equal(found.status, episodes.status)
    assert_array_equal(found.failed, episodes.failed)
    assert_allclose(found.actions / units, episodes.actions / units, rtol=0, atol=1e-6)
    return found


def assert_needs_only_libm(built):
    needed = re.findall(r" U (\S+)", built.tool("nm", *built.objects))
    assert needed and [name for name in needed if not re.fullmatch(ALLOWED, name)] == []


@pytest.mark.parametrize("name", TASKS)
def test_whole_episodes(exported, build, name):
    folder, episodes = exported(name)
    built = build(folder, "plain")
    assert_replays(built, episodes, units=UNITS[name])
    assert_needs_only_libm(built)


def test_the_quadrotors_controller_flies_the_course_by_itself(exported, build):
    folder, episodes = exported("quadrotor")
    step, env = build(folder, "plain").controller(4), gym.make("turbompc_gym/Quadrotor-v0")
    observation, _ = env.reset(seed=0)
    for expected in episodes.observations[: 1 + episodes.starts[1:].argmax()]:
        assert_allclose(observation, expected, rtol=0, atol=1e-6)
        observation, _, crashed, finished, _ = env.step(step(observation))
    assert finished and not crashed


def test_the_adaptive_car_takes_its_estimator_along(build, tmp_path):
    env = gym.make("turbompc_gym/Racing-v0", plant={"friction": 1.3}, max_episode_steps=60)
    policy = tg.make_policy(env, adaptive=True, horizon=10)
    tg.export(policy, tmp_path)
    assert_replays(build(tmp_path, "plain"), record(env, policy, 61), units=UNITS["racing"])


def test_racing_agrees_to_a_millionth_of_a_newton_at_a_tight_tolerance(exported, build):
    folder, episodes = exported("racing", tolerance=1e-8)
    assert_replays(build(folder, "plain"), episodes)


@pytest.mark.parametrize("name", TASKS)
def test_the_sanitizers_find_nothing(exported, build, name):
    folder, episodes = exported(name)
    assert_replays(build(folder, "sanitized"), episodes, units=UNITS[name])


def test_the_sanitizers_find_a_workspace_that_is_too_small(exported, build):
    folder, episodes = exported("point-mass")
    built, header = build(folder, "sanitized"), folder / "controller.h"
    text = header.read_text()
    header.write_text(text.replace(f"SIZE {built.workspace_bytes()}", "SIZE 20000"))
    try:
        with pytest.raises(RuntimeError, match="AddressSanitizer"):
            built.replay(episodes.observations[:1])
    finally:
        header.write_text(text)


@pytest.mark.parametrize("name", ["drone", "racing"])
def test_on_aarch64_with_neon(exported, build, name):
    folder, episodes = exported(name)
    built = build(folder, "aarch64")
    assert_replays(built, episodes, 100, UNITS[name])
    assert re.search(r"fmla\s+v\d+\.2d", built.tool("objdump", "-d", built.objects[1]))


@pytest.mark.parametrize("name", ["linear", "drone", "racing"])
def test_on_a_bare_cortex_m7(exported, build, name):
    folder, episodes = exported(name)
    built = build(folder, "cortex-m7")
    assert (
        0 < int(assert_replays(built, episodes, 40, UNITS[name]).printed) < 32 << 10
    )  # bytes of stack
    assert_needs_only_libm(built)


def test_cmake_builds_the_example(exported, tmp_path, monkeypatch):
    monkeypatch.delenv("MAKEFLAGS", raising=False)  # the jobs of a make that runs these tests
    cmake = Path(sys.executable).with_name("cmake")
    folder, episodes = exported("point-mass")
    run(cmake, "-S", folder, "-B", tmp_path, "-DCMAKE_BUILD_TYPE=None")
    run(cmake, "--build", tmp_path)
    printed = run(tmp_path / "example").split()
    assert (
        printed[:3] == ["status", "0,", "action"] and len(printed[3:]) == episodes.actions.shape[1]
    )
