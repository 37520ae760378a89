"""The quadrotor against MuJoCo, its course against its own physics, and its training."""

import gymnasium as gym
import jax
import mujoco
import numpy as np
import pytest
from numpy.testing import assert_allclose

import turbompc_gym as tg
from turbompc_gym.envs.quadrotor import body
from turbompc_gym.train import train

ID = "turbompc_gym/Quadrotor-v0"
MODEL = """
<mujoco>
  <option timestep="1e-5" gravity="0 0 -9.81"/>
  <worldbody><body name="quadrotor">
    <freejoint/><inertial pos="0 0 0" mass="0.9" diaginertia="2.5e-3 2.1e-3 4.3e-3"/>
    <site name="0" pos=".0775 -.1 0"/><site name="1" pos="-.0775 .1 0"/>
    <site name="2" pos="-.0775 -.1 0"/><site name="3" pos=".0775 .1 0"/>
  </body></worldbody>
  <default><general dyntype="filterexact" dynprm="0.03"/></default>
  <actuator>
    <general site="0" gear="0 0 1 0 0 -.022"/><general site="1" gear="0 0 1 0 0 -.022"/>
    <general site="2" gear="0 0 1 0 0 .022"/><general site="3" gear="0 0 1 0 0 .022"/>
  </actuator>
</mujoco>
"""


@pytest.fixture(scope="module")
def env():
    return gym.make(ID)


def test_the_plant_is_mujocos_body_with_lagging_rotors_and_drag_in_a_wind(env):
    drag, wind = np.array([0.2, 0.3, 0.4]), np.array([2.0, -1.0, 0.5])
    plant = {"payload": 0.15, "rotor_lag": 0.03, "drag": drag, "wind": wind}
    x, _ = env.reset(seed=0, options={"time": 1.0} | plant)
    model = mujoco.MjModel.from_xml_string(MODEL)
    data, hover = mujoco.MjData(model), np.array(env.unwrapped.task.course.reference(1.0)[13:])
    data.qpos, data.qvel, data.act = x[:7], x[7:13], hover
    for action in hover + np.random.default_rng(0).uniform(-0.5, 0.5, (4, 4)):
        x, *_ = env.step(action)
        data.ctrl = action
        for _ in range(2500):
            mujoco.mj_step1(model, data)
            axes = data.xmat[1].reshape(3, 3)
            data.xfrc_applied[1, :3] = -axes * drag @ axes.T @ (data.qvel[:3] - wind)
            mujoco.mj_step2(model, data)
    assert_allclose(x[:10], np.append(data.qpos, data.qvel[:3]), atol=1e-4)
    assert_allclose(x[10:13], data.qvel[3:], atol=1e-3)


def test_the_reference_is_a_flight_of_the_nominal_body_through_each_gate(env):
    course = env.unwrapped.task.course
    nominal = body.Body(body.MASS, body.INERTIA, np.zeros(3), np.zeros(3))
    rates = jax.jit(jax.vmap(lambda row: body.state_rate(row[:13], row[13:], nominal)))(
        course.table
    )
    slopes = np.gradient(course.table[:, :13], course.lap_time / (len(course.table) - 1), axis=0)
    assert_allclose(slopes[1:-1], rates[1:-1], atol=0.02)
    assert_allclose(course.reference(course.times)[:, :3], course.centres, atol=1e-3)


def test_a_gate_is_passed_missed_or_hit_by_where_its_plane_is_crossed(env):
    course = env.unwrapped.task.course
    time = course.times[3] - 0.01
    sideways = np.cross(course.normals[3], [0, 0, 1])
    outcomes = []
    for offset in (0.4, 0.8, 1.3):
        state = np.array(course.reference(time)[:13])
        state[:3] += offset * sideways / np.linalg.norm(sideways)
        env.reset(seed=0, options={"time": time, "state": state})
        *_, crashed, _, info = env.step(np.full(4, 2.0))
        outcomes.append([info["passed"], info["missed"], crashed])
    assert outcomes == [[True, False, False], [False, True, True], [False, True, False]]


def test_a_quadrotor_without_thrust_crashes(env):
    env.reset(seed=0)
    assert any(env.step(np.zeros(4))[2] for _ in range(40))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"speed": 20}, "lower the speed"),
        ({"gates": [[0, 0, 2], [5, 0, 2]]}, "3 to 200 rows"),
        ({"gates": [[0, 0, 2], [1, 0, 2], [0, 9, 2]]}, "overlaps"),
        ({"gates": [[0, 0, 0.1], [9, 0, 2], [0, 9, 2]], "speed": 3}, "must stay above"),
    ],
)
def test_a_course_that_cannot_be_flown_is_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        gym.make(ID, **arguments)


@pytest.mark.slow
def test_training_halves_the_error_on_fresh_plants_and_finds_their_mean(tmp_path, monkeypatch):
    monkeypatch.setattr(tg.envs.Quadrotor, "evaluation_episodes", 16)
    summary = train("quadrotor", out=tmp_path, steps=30, batch=4, progress=False)
    before, after = summary["before"], summary["after"]
    assert after["rmse"] < before["rmse"] / 2
    assert after["crashes"] == after["gates_missed"] == after["failed_solves"] == 0
    policy = tg.load_policy(tmp_path)
    learnt = policy.weights(policy.parameters, np.zeros(14))
    assert 0.75 < learnt["mass"] < 0.95
    assert_allclose(learnt["drag"][:2], 0.3, atol=0.1)
