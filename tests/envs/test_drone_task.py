import gymnasium as gym
import jax
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import turbompc_gym as tg
from turbompc_gym.train import train

START = np.array([-1.9, 0.05, 0.2, 0, 0, 0])


@pytest.fixture(scope="module")
def fly():
    """The first plan and the calm closed loop, under hard obstacles or a slack weight."""

    def compiled(hard):
        task = tg.make_task("drone", gust=0.0)
        policy = tg.make_policy(task, hard=hard, options={"tolerance": 1e-8})

        def run(parameters):
            episode = tg.rollout(policy, parameters, jax.random.key(0), {"state": START})
            return policy.plan(parameters, START), episode

        return policy.parameters, jax.jit(run)

    (fixed, hard), (defaults, soft) = compiled(True), compiled(False)
    return lambda slack: soft(defaults | {"slack": np.log(slack)}) if slack else hard(fixed)


# From IPOPT. The clearance and the distance are known to their last digit.
@pytest.mark.parametrize(
    ("slack", "cost", "force", "clearance", "digit", "distance"),
    [
        (None, 5.7861378, (0.490727, 0.237800, -0.058787), 0.0, 1e-7, 0.0727),
        (1000.0, 5.7854244, (0.491049, 0.237384, -0.058787), -0.00026, 1e-5, 0.0727),
        (10.0, 5.7266544, (0.501506, 0.208792, -0.058787), -0.0200, 1e-4, 0.0734),
    ],
)
def test_plan_and_closed_loop(fly, slack, cost, force, clearance, digit, distance):
    plan, episode = fly(slack)
    assert plan.status == tg.Status.SOLVED and not episode.failed.any()
    assert plan.cost == pytest.approx(cost, abs=1e-7)
    np.testing.assert_allclose(plan.controls[0], force, atol=1e-6)
    assert episode.info["clearance"].min() == pytest.approx(clearance, abs=digit / 2)
    assert episode.info["collision"].any() == (slack is not None)
    assert np.linalg.norm(episode.states[-1, :3]) == pytest.approx(distance, abs=5e-5)


def test_step_and_reward_follow_the_equations():
    goal, force = np.array([1.0, 2.0, 3.0]), np.array([3.0, -2.0, 1.0])
    start = np.array([0, 0, 0, 0.5, -0.4, 0.3])
    env = gym.make("turbompc_gym/Drone-v0", gust=0, mass=20, goal=goal, obstacles=[(0.5, 0, 1)])
    env.reset(options={"state": start})
    x, reward, _, _, info = env.step(force)

    def rates(t, x):
        return np.append(x[3:], (force - 0.2 * np.abs(x[3:]) * x[3:]) / 20)

    np.testing.assert_allclose(x, solve_ivp(rates, (0, 1), start, rtol=1e-11).y[:, -1], atol=1e-6)
    distance = np.hypot(x[0] - 0.5, x[1])
    tracking = 0.1 * (np.sum((x[:3] - goal) ** 2) + x[3:] @ x[3:])
    assert reward == pytest.approx(-tracking - 14 - 10 * (1 - distance))
    assert info["collision"] and info["clearance"] == pytest.approx(distance - 1)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"obstacles": [0, 0, 1]}, "rows of centre x"),
        ({"obstacles": [(0, 0, 1), (1, 1, 0)]}, "radius of obstacle 1"),
        ({"goal": (0, 0)}, r"goal has shape \(2,\)"),
        ({"mass": 0}, "mass must be above 0"),
        ({"gust": np.nan}, "gust must be"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(ValueError, match=message):
        tg.make_task("drone", **arguments)


@pytest.mark.slow
def test_gradient_through_slack_and_margin_matches_central_differences():
    policy = tg.make_policy("drone", weights={"margin": 0.005}, options={"tolerance": 1e-10})

    @jax.jit
    @jax.value_and_grad
    def episode_return(parameters):
        return tg.rollout(policy, parameters, jax.random.key(1)).rewards.sum()

    point = policy.parameters
    gradient = episode_return(point)[1]
    for name in ("slack", "margin"):
        up, down = (episode_return(point | {name: point[name] + h})[0] for h in (1e-4, -1e-4))
        assert abs(gradient[name]) > 0.01
        assert float(gradient[name]) == pytest.approx(float(up - down) / 2e-4, rel=1e-5)


@pytest.mark.slow
def test_training_improves_return_and_collisions(tmp_path):
    summary = train("drone", out=tmp_path, progress=False)
    before, after = summary["before"], summary["after"]
    assert after["episodes"] == 256
    assert before["mean_return"] < -7.0 and after["mean_return"] >= -6.0
    assert after["collision_rate"] < before["collision_rate"] / 4
