"""A batch's whole solves in one launch, on the emulator."""

import re

import emulator
import gymnasium as gym
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import recorder
from cart import CART
from numpy.testing import assert_allclose, assert_array_equal

import turbompc_gym as tg
from turbompc_gym.envs.registry import TASKS

pytestmark = [pytest.mark.cuda, pytest.mark.filterwarnings("error:.*NOT one launch")]


def on_both(function, *arguments, folder):
    """Its results on the CPU and on the emulator, and the calls that it made there."""
    on_cpu = jax.device_get(jax.jit(lambda *x: function(*x))(*arguments))
    with pytest.MonkeyPatch.context() as patch:
        emulator.library()
        recorder.record(patch, folder)
        on_gpu = jax.device_get(jax.jit(lambda *x: function(*x))(*arguments))
    calls = list(recorder.read(folder))
    assert {call.target for call in calls} == {"turbompc_cuda_solve"}
    return on_cpu, on_gpu, calls


def assert_clean(calls, sanitisers=("thread", "address")):
    """With the results of the plain build, to the last bit."""
    for sanitiser in sanitisers:
        for call, found in zip(calls, emulator.replay(sanitiser, calls), strict=True):
            for ours, plain in zip(found, call.run(), strict=True):
                assert_array_equal(ours, plain)


@pytest.mark.parametrize("name", TASKS)
def test_each_tasks_policy_from_a_cold_start_and_a_warm_one(name, tmp_path):
    env = gym.make(TASKS[name].id)
    policy, observations = tg.make_policy(env), [env.reset(seed=0)[0]]
    observations.append(env.step(policy.predict(observations[0])[0])[0])

    def play(observations):
        def step(state, observation):
            action, state = policy.apply(policy.parameters, observation, state, False)
            return state, (action, state.status)

        return jax.lax.scan(step, policy.initial_state(observations[0]), observations)[1]

    before = emulator.count("cudaLaunchKernelEx")
    on_cpu, on_gpu, calls = on_both(play, np.array(observations), folder=tmp_path)
    assert emulator.count("cudaLaunchKernelEx") - before == len(calls) == 2 + (name == "racing")
    assert_array_equal(on_gpu[1], on_cpu[1])
    assert_allclose(on_gpu[0], on_cpu[0], rtol=1e-6, atol=1e-6)
    assert_clean(calls[-1:], ["thread"])


def glide(x, u, p, t):
    return jnp.array([x[1], u[0] - 0.3 * x[1] * jnp.abs(x[1]) - jnp.sin(x[0]) + 0.2 * u[1]])


def effort(x, u, p, t):
    return (x[0] - p) ** 2 + 0.1 * u @ u


def problem(dynamics=None, cost=effort, **parts):
    return tg.Problem(4, 2, 2, dynamics or tg.euler(glide, 0.3), cost, effort, **parts)


OUTSIDE = tg.Constraint(lambda x, u, p, t: u @ u, lower=0.3)  # its gradient is zero at the start
UNREACHABLE = [tg.control_bounds(-1, 1), tg.Constraint(lambda x, u, p, t: x @ x, upper=0.5)]
CONE = tg.Cone(lambda x, u, p, t: (0.5, *u), slack_price=0.3)
CASES = {
    "one QP": (CART, {}),
    "degenerate start": (problem(constraints=[OUTSIDE]), {}),
    "restoration": (problem(constraints=UNREACHABLE), {}),
    "implicit, cone": (problem(tg.trapezoid(glide, 0.3), constraints=[CONE]), {}),
    "not convex": (problem(cost=lambda x, u, p, t: jnp.cos(3 * x[0] + p) + u @ u / 50), {}),
    "singular": (
        problem(cost=lambda x, u, p, t: effort(x, u, p, t) + jnp.sqrt(u @ u)),
        {"max_iterations": 8},
    ),
    "free start, trace": (problem(free_initial=[1]), {"trace": True}),
    "admm": (problem(), {"method": "admm", "max_iterations": 2, "max_qp_iterations": 30}),
}


@pytest.mark.parametrize("case", CASES)
def test_each_path_through_the_solver(case, tmp_path):
    subject, options = CASES[case]
    starts = np.array([[0.2, 0.1], [np.nan, 0.0], [0.5, 0.45]])

    def solve(x0):
        return tg.solve(subject, x0, 1.0, options=tg.Options(**options))

    on_cpu, on_gpu, (call,) = on_both(jax.vmap(solve), starts, folder=tmp_path)
    assert_array_equal(on_gpu.status, on_cpu.status)
    solved = on_cpu.status == tg.Status.SOLVED
    assert_allclose(on_gpu.controls[solved], on_cpu.controls[solved], atol=1e-5)
    assert_clean([call])
    assert_clean([call.changed(threads=64, shared_bytes=0)], ["thread"])


def test_a_lane_depends_on_neither_its_batch_nor_its_memory(tmp_path):
    """There are more lanes than the emulated device gives blocks, and two axes of them."""
    subject, starts = problem(), np.linspace([0, 0], [1, 0.5], 4)
    by_goal = jax.vmap(lambda x0, goal: tg.solve(subject, x0, goal).controls, (None, 0))
    arguments = jax.vmap(by_goal, (0, None)), starts, np.arange(3.0)
    on_cpu, on_gpu, (call,) = on_both(*arguments, folder=tmp_path)
    assert_allclose(on_gpu, on_cpu, atol=1e-6)
    for limit in (0, 6000):
        for found, wanted in zip(call.changed(shared_bytes=limit).run(), call.run(), strict=True):
            assert_array_equal(found, wanted)
    assert_clean([call.changed(shared_bytes=0)])


def test_thread_sanitiser_finds_neighbouring_stages_that_add_to_one_row(tmp_path, monkeypatch):
    def all_at_once(source, architecture, image=emulator.host_image):
        return image(re.sub(r"(add_stages<.*), 2\);", r"\1, 1);", source), architecture)

    monkeypatch.setattr(emulator, "host_image", all_at_once)
    *_, calls = on_both(lambda x0: tg.solve(CART, x0, 1.0).cost, np.ones(2), folder=tmp_path)
    assert b"ThreadSanitizer: data race" in emulator.start_replay("thread", calls).stderr


def test_each_call_of_the_driver_can_fail(tmp_path):
    *_, (call,) = on_both(lambda x0: tg.solve(CART, x0, 1.0).cost, np.ones(2), folder=tmp_path)
    failed = []
    while not failed or failed[-1]:
        emulator.library().emulated_failure(len(failed) + 1)
        try:
            call.changed(key=len(failed)).run()
            message = ""
        except (jax.errors.JaxRuntimeError, ValueError) as error:
            message = str(error)
        failed.append(emulator.library().emulated_failure(0).decode())
        assert bool(failed[-1]) == ("failed with" in message)
    assert {"cuCtxGetCurrent", "cuModuleLoadData", "cuModuleGetFunction"} < set(failed)
