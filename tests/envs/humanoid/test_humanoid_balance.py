"""The MPC against IPOPT's values, and the closed loop on the full robot."""

import gymnasium as gym
import jax
import numpy as np
import pytest

import turbompc_gym as tg
from turbompc_gym.envs.humanoid.rigid_body import MAX_FORCES, MIN_FORCES, REST_FORCES, REST_STATE
from turbompc_gym.train import evaluate, train

ID = "turbompc_gym/Humanoid-v0"
OFFSET = np.array([0.02, -0.03, 0.01, 0.05, -0.05, 0.1, 0.1, 0.2, -0.1, 0.2, -0.3, 0.1])
JUMP = np.array([0, 0.05, 0.08, 0.1, 0, 0, 0, 0.3, 0.6, 0.5, 0, 0])


@pytest.fixture(scope="module")
def policy():
    return tg.make_policy(gym.make(ID, physics="mujoco"))


def plan_from(policy, state):
    _, memory = policy.predict(np.pad(state, (0, 71)))
    assert memory.status == tg.Status.SOLVED
    return memory.plan


def active_bounds(plan):
    return np.sum(np.minimum(plan.controls - MIN_FORCES, MAX_FORCES - plan.controls) < 1e-3)


def episode(controller, push, physics="mujoco", steps=200, plant=None):
    """The observations of an episode, until a fall if there is one."""
    env = gym.make(ID, physics=physics, plant=plant)
    observations, memory, fallen = [env.reset(seed=0, options={"push": push})[0]], None, False
    while not fallen and len(observations) <= steps:
        action = REST_FORCES
        if controller is not None:
            action, memory = controller.predict(observations[-1], memory)
            assert not memory.failed
        observation, _, fallen, _, _ = env.step(action)
        observations.append(observation)
    return np.array(observations)


def test_one_step_of_the_model(policy):
    forces = np.array([10.0, -5, 150, -20, 5, 180])
    reached = policy.mpc.problem.dynamics.step(REST_STATE + OFFSET, forces, None, 0)
    expected = [
        [0.0224063, -0.025, 0.7107275],
        [0.05549, -0.0562302, 0.0999876],
        [0.0925015, 0.2, -0.0977995],
        [0.2372552, -0.196853, -0.0752598],
    ]
    np.testing.assert_allclose(reached, np.ravel(expected), rtol=0, atol=1e-7)


@pytest.mark.parametrize(
    ("offset", "first_forces", "cost", "active"),
    [
        (OFFSET, [7.9198, -22.6278, 185.0636, -39.6575, -22.6278, 187.7940], 44.03149, 0),
        (JUMP, [0, -43.5689, 0, 0, -43.5689, 0], 758.45305, 4),
    ],
)
def test_plans_are_ipopts(policy, offset, first_forces, cost, active):
    plan = plan_from(policy, REST_STATE + offset)
    np.testing.assert_allclose(plan.controls[0], first_forces, rtol=0, atol=1e-3)
    assert plan.cost == pytest.approx(cost, rel=1e-6)
    assert active_bounds(plan) == active


def test_fourteen_of_the_hundred_demonstrations_meet_a_bound(policy):
    observations = policy.task.demonstration_observations(np.random.default_rng(0), 100)
    assert sum(active_bounds(plan_from(policy, row[:12])) > 0 for row in observations) == 14


def test_constant_forces_stand_unpushed_and_fall_at_90_newtons():
    settled = episode(None, (0, 0))[200]
    assert settled[0] == pytest.approx(-0.0026, abs=1e-4)
    assert settled[4] == pytest.approx(-0.006, abs=1e-4)
    assert 0.025 * (len(episode(None, (90, 0))) - 1) == pytest.approx(2.2, abs=0.05)


def test_the_mpc_recovers_from_90_newtons(policy):
    errors = episode(policy, (90, 0))[:, :12] - REST_STATE
    assert len(errors) == 201
    assert np.abs(errors[:, :3]).max() == pytest.approx(0.05, abs=0.01)
    assert np.abs(errors[:, 3:6]).max() == pytest.approx(0.08, abs=0.01)
    assert np.linalg.norm(errors[-1, :3]) < 0.005


@pytest.mark.slow
@pytest.mark.parametrize("plant", [None, {"mass": 35, "friction": 0.8}], ids=["nominal", "heavier"])
def test_mjx_follows_mujoco_in_closed_loop(policy, plant):
    on_device, on_host = (episode(policy, (90, 0), name, 160, plant) for name in ("mjx", "mujoco"))
    np.testing.assert_allclose(on_device, on_host, rtol=0, atol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize(("physics", "on_host"), [("mujoco", True), ("mjx", False)])
def test_only_plain_mujoco_calls_back_to_the_host(physics, on_host):
    task, key = tg.make_task("humanoid", physics=physics), jax.random.key(0)

    def lane(state):
        return task.observe(task.step(task.reset(key, {"state": state}), REST_FORCES, key).state)

    program = jax.jit(jax.vmap(lane)).lower(np.ones((2, 71))).as_text()
    assert ("callback" in program) == on_host


@pytest.mark.slow
def test_the_imitated_policy_has_the_experts_weights_and_survives_its_pushes(tmp_path):
    summary = train("humanoid", out=tmp_path, steps=500, demo_count=24, progress=False)
    assert summary["weight_error"] < 0.1
    pushes = {"push": [(115, 0), (-80, 0), (0, 160)]}
    assert evaluate(tg.load_policy(tmp_path), episodes=3, options=pushes)["survived"] == 1
