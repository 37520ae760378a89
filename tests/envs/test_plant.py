"""`plant=` changes the simulated plant, for each lane and episode, and never the MPC's model."""

import pickle

import gymnasium as gym
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import kstest
from toy_tasks import Counter, Geared

import turbompc_gym as tg
from turbompc_gym.envs.faces.single import TaskEnv
from turbompc_gym.envs.faces.vector import TaskVectorEnv
from turbompc_gym.envs.racing import simulator, vehicle
from turbompc_gym.train import evaluate

PLANT = {"gain": (0.5, 2.0), "drift": 0.25}


def test_each_lane_and_episode_draws_the_plant_that_it_then_runs():
    env = TaskVectorEnv(Geared, 200, max_episode_steps=2, plant=PLANT)
    x, info = env.reset(seed=0)
    gains = [info["plant"]["gain"]]
    for _ in range(2):
        for _ in range(2):
            following, *_, info = env.step(np.ones((200, 1)))
            assert_array_equal(info["plant"]["gain"], gains[-1])
            assert_allclose(following[:, 0], x[:, 0] + gains[-1] + 0.25)
            x = following
        x, *_, info = env.step(np.ones((200, 1)))
        gains.append(info["plant"]["gain"])
    assert len(np.unique(gains)) == 600
    assert kstest(np.ravel(gains), "uniform", (0.5, 1.5)).pvalue > 0.01


def test_a_plant_changes_no_other_draw_and_a_reset_option_sets_it():
    plain, changed = TaskEnv(Geared), TaskEnv(Geared, plant=PLANT)
    (x, nothing), (same, info) = plain.reset(seed=3), changed.reset(seed=3)
    assert nothing == {} and x == same
    alone = TaskEnv(Geared, plant={"gain": PLANT["gain"]}).reset(seed=3)[1]
    assert alone["plant"] == {"gain": info["plant"]["gain"]}
    copy = pickle.loads(pickle.dumps(changed))
    assert copy.step([1.0])[0] == changed.step([1.0])[0] != plain.step([1.0])[0]
    changed.reset(options={"state": [0.0], "gain": 7.0})
    assert changed.step([1.0])[0] == 7.25
    with pytest.raises(ValueError, match="'gain' must be above 0"):
        changed.reset(options={"gain": 0.0})


def test_rollouts_and_evaluations_meet_the_plant_with_the_nominal_model(registry, tmp_path):
    registry("geared", Geared)
    policy = tg.make_policy(tg.make_task("geared", plant=PLANT))
    episode = tg.rollout(policy, policy.parameters, jax.random.key(0), {"state": [0.2]}, 1)
    assert_allclose(episode.actions, [[-0.2]], atol=1e-5)
    assert_allclose(episode.states[1], 0.45 - 0.2 * episode.info["plant"]["gain"], atol=1e-5)
    drifting = evaluate(policy, steps=1, plant={"drift": 0.5})
    assert drifting["mean_return"] == pytest.approx(-0.25, abs=1e-5)
    policy.save(tmp_path / "policy.npz")
    stored = tg.load_policy(tmp_path / "policy.npz").task.arguments["plant"]
    assert stored == {"gain": [0.5, 2.0], "drift": 0.25}


@pytest.mark.parametrize(
    ("task", "plant", "message"),
    [
        (Geared, {"gian": 2}, "gian.*gain"),
        (Geared, {"gain": (2, 1)}, "low to high"),
        (Geared, {"gain": (0, 1)}, "above 0"),
        (Geared, {"gain": np.nan}, "finite"),
        (Geared, {"gain": "heavy"}, "a value or a range"),
        (Geared, {"gain": (1, 2, 3)}, "a number or a range"),
        (Geared, [("gain", 2)], "plant must be like"),
        (Counter, {"gain": 2}, "declare plant_parameters"),
        ("drone", {"force": [1, 2, 3, 4]}, r"shape \(3,\)"),
        ("quadrotor", {"rotor_lag": -0.01}, "at least 0"),
    ],
)
def test_a_senseless_plant_is_refused(task, plant, message):
    with pytest.raises(ValueError, match=message):
        tg.make_task(task, plant=plant)


def test_a_parameter_that_the_step_never_reads_is_refused():
    class Baked(Geared):
        def step(self, state, action, key):
            return tg.Transition(state + Geared.gain * action, 0.0)

    with pytest.raises(ValueError, match="'gain' would change nothing"):
        TaskEnv(Baked, plant={"gain": 2.0}).reset()


def stepped(name, action, options, **arguments):
    env = TaskEnv(name, **arguments)
    env.reset(seed=0, options=options)
    return env.step(action)[0]


def test_the_point_mass_and_the_linear_system_follow_their_equations():
    x, u = np.arange(6.0), np.array([1.0, -2.0, 3.0])
    plant = {"mass": 2.0, "drag": 0.5, "force": [0.0, 0.0, -4.0]}
    expected = x + 0.1 * np.append(x[3:], (u + plant["force"] - 0.5 * x[3:]) / 2)
    assert_allclose(stepped("point-mass", u, {"state": x}, plant=plant)[:6], expected)
    sizes = {"state_dim": 6, "control_dim": 3, "u_max": 5.0}
    found = stepped("linear", u, {"state": x}, plant={"A": np.eye(6), "b": 1, "gain": 2}, **sizes)
    assert_allclose(found, x + 2 * tg.make_task("linear", **sizes).B @ u + 1)


def test_the_drones_plant_is_a_heavier_drone_and_its_mpc_is_not():
    start, force = {"state": np.arange(6.0)}, np.ones(3)
    assert_allclose(
        stepped("drone", force, start, plant={"mass": 64}), stepped("drone", force, start, mass=64)
    )
    observation = np.array([-0.1, 0, 0, 0, 0, 0])
    nominal, misled, told = (
        tg.make_policy(tg.make_task("drone", **arguments), horizon=2).predict(observation)[0]
        for arguments in ({}, {"plant": {"mass": 64}}, {"mass": 64})
    )
    assert_array_equal(nominal, misled)
    assert not np.allclose(nominal, told, rtol=0.01)


def test_the_cars_plant_has_its_own_mass_and_a_friction_that_changes_on_time():
    plant = {"friction": 0.9, "mass": 2400, "friction_change": 0.5, "change_time": 0.2}
    env, action = gym.make("turbompc_gym/Racing-v0", plant=plant), np.array([0.2, 500.0, 0.0])
    track, car = env.unwrapped.task.track, vehicle.Car(mass=2400.0)
    advance = jax.jit(lambda *now: simulator.advance(track, *now, car))
    seen, _ = env.reset(seed=0)
    for friction in (0.9, 0.9, 0.45, 0.45):
        expected, *_ = advance(seen[:8], seen[11], seen[8:11], action, friction)
        seen, *_ = env.step(action)
        assert_allclose(seen[:8], expected, rtol=1e-9)
    with pytest.raises(ValueError, match="not both"):
        env.reset(options={"friction_range": (0.8, 1.0)})
