"""An MPC of the user's own on Gymnasium's Pendulum-v1, against plain loops and a formula."""

import gymnasium as gym
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from gymnasium import spaces, wrappers

import turbompc_gym as tg
from turbompc_gym.policies import hosted
from turbompc_gym.train import evaluate, record_demonstrations, train
from turbompc_gym.train.runs import run

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

STEPS, WEIGHT = 6, 10.0
FALL, PUSH = 0.75, 0.15  # the rate gained in a step, for each unit of sin(angle) and of torque


class Brake(tg.Mpc):
    """One stage, which minimises the weight times the next rate squared, plus torque squared."""

    def __init__(self, top_rate=np.inf):
        def advance(x, u, p, t):
            return jnp.array([x[0], x[1] + FALL * jnp.sin(x[0]) + PUSH * u[0]])

        problem = tg.Problem(
            horizon=1,
            state_dim=2,
            control_dim=1,
            dynamics=tg.discrete(advance),
            cost=lambda x, u, p, t: u @ u,
            terminal_cost=lambda x, u, p, t: p["rate"] * x[1] ** 2 + u @ u,
            constraints=[
                tg.control_bounds(-2.0, 2.0),
                tg.state_bounds(-np.inf, [np.inf, top_rate]),
            ],
        )
        super().__init__(problem, {"rate": tg.Weight(WEIGHT)})

    def inputs(self, observation, weights):
        cosine, sine, rate = observation
        return tg.Inputs(jnp.array([jnp.arctan2(sine, cosine), rate]), weights)


MPC = Brake()


def torque(observation, weight=WEIGHT):
    coasting = observation[..., 2:] + FALL * observation[..., 1:2]
    return np.clip(-weight * PUSH * coasting / (1 + weight * PUSH**2), -2, 2)


def plain_return(env, seed, weight=WEIGHT):
    (observation, _), total, ended = env.reset(seed=seed), 0.0, False
    while not ended:
        observation, reward, terminated, truncated, _ = env.step(torque(observation, weight))
        total, ended = total + reward, terminated or truncated
    return total


def pendulum(**arguments):
    return gym.make("Pendulum-v1", max_episode_steps=STEPS, **arguments)


def pendulums(*layers, mode="NextStep"):
    settings = {"wrappers": layers, "vector_kwargs": {"autoreset_mode": mode}}
    return gym.make_vec("Pendulum-v1", 3, "sync", max_episode_steps=STEPS, **settings)


class Seeds(gym.Wrapper):
    def __init__(self, env):
        super().__init__(env)
        self.seeds = []

    def reset(self, *, seed=None, options=None):
        self.seeds.append(seed)
        return self.env.reset(seed=seed, options=options)


class EndsWhenFast(gym.Wrapper):
    def step(self, action):
        observation, reward, _, truncated, info = self.env.step(action)
        return observation, reward, bool(abs(observation[2]) > 1), truncated, info


def nested(env):
    """A dict of a matrix and a vector as the observation, and a matrix as the action."""
    seen = spaces.Dict(heading=spaces.Box(-1, 1, (2, 1)), rate=spaces.Box(-8, 8, (1,)))
    env = wrappers.TransformObservation(
        env, lambda x: {"heading": x[:2, None], "rate": x[2:]}, seen
    )
    return wrappers.TransformAction(env, lambda u: u[0], spaces.Box(-2, 2, (1, 1)))


@pytest.fixture(scope="module")
def policy():
    return tg.make_policy(Seeds(pendulum()), mpc=MPC)


def test_predict_gives_the_formula_in_the_spaces_own_type(policy):
    observations, _ = pendulums().reset(seed=0)
    action, _ = policy.predict(observations[0])
    assert action.dtype == np.float32 and action in pendulum().action_space
    np.testing.assert_allclose(action, torque(observations[0]), atol=1e-5)
    observations[2, 2] = 7.0  # saturates at the MPC's own bound, which is no cause for a warning
    np.testing.assert_allclose(policy.predict(observations)[0], torque(observations), atol=1e-5)


def test_evaluation_agrees_with_a_plain_loop(policy):
    metrics = evaluate(policy, episodes=4, seed=1)
    seeds = policy.task.env.seeds[-4:]
    returns = [plain_return(pendulum(), seed) for seed in seeds]
    assert len(set(seeds)) == 4 and metrics["failed_solves"] == 0
    assert metrics["mean_return"] == pytest.approx(np.mean(returns), rel=1e-5)
    assert metrics["std_return"] == pytest.approx(np.std(returns), rel=1e-4)


@pytest.mark.parametrize("mode", ["NextStep", "SameStep", "Disabled"])
def test_lanes_with_nested_spaces_that_end_at_different_times(mode):
    policy = tg.make_policy(pendulums(EndsWhenFast, nested, mode=mode), mpc=MPC)
    episodes = hosted.play(policy, policy.parameters, range(5))
    assert len(set(episodes.alive.sum(axis=1))) > 1
    expected = [plain_return(EndsWhenFast(pendulum()), seed) for seed in range(5)]
    np.testing.assert_allclose(episodes.rewards.sum(axis=1), expected, rtol=1e-5)
    ended = episodes.terminated.any(axis=1)
    assert np.array_equal(np.abs(episodes.observations[:, -1, 2]) > 1, ended)


def test_an_action_beyond_the_space_is_clipped_with_a_warning():
    policy = tg.make_policy(wrappers.RescaleAction(pendulum(), *np.float32([-1, 1])), mpc=MPC)
    with pytest.warns(UserWarning, match="outside the action space"):
        assert policy.predict([1.0, 0.0, 7.0])[0] == -1


def test_a_neural_cost_reads_the_whole_observation():
    policy = tg.make_policy(pendulum(), mpc=MPC, cost="neural")
    assert len(policy.parameters["hidden"]["kernel"]) == 3


def test_a_file_keeps_the_parameters_and_the_environment(tmp_path):
    path = tmp_path / "policy.npz"
    saved = tg.make_policy(pendulum(g=3.0), mpc=MPC)
    saved.parameters = {"rate": jnp.array(1.5)}
    saved.save(path)
    loaded = tg.load_policy(path, mpc=MPC)
    assert loaded.parameters == {"rate": 1.5}
    assert (loaded.task.env.unwrapped.g, loaded.task.env.spec.max_episode_steps) == (3.0, STEPS)
    assert tg.load_policy(path, pendulums(), mpc=MPC).parameters == {"rate": 1.5}
    with pytest.raises(ValueError, match="holds no code"):
        tg.load_policy(path)
    with pytest.warns(UserWarning, match="this one has NormalizeObservation"):
        tg.load_policy(path, wrappers.NormalizeObservation(pendulum()), mpc=MPC)
    tg.make_policy(nested(pendulum()), mpc=MPC).save(path)
    with pytest.raises(ValueError, match="pass that environment too"):
        tg.load_policy(path, mpc=MPC)


def test_an_agent_shifts_each_lanes_weight(policy):
    envs = tg.MpcActionWrapper(pendulums(), policy, factor=4.0)
    observations, _ = envs.reset(seed=0)
    shifts = np.float32([[-1.0], [0.0], [0.5]])
    *_, info = envs.step(shifts)
    expected = torque(observations, WEIGHT * 4.0**shifts)
    np.testing.assert_allclose(info["applied_action"], expected, atol=1e-5)


def test_the_safety_filter_holds_the_real_pendulum_at_the_limit():
    env = nested(pendulum())
    env = tg.SafetyFilter(env, tg.make_policy(env, mpc=Brake(top_rate=0.5)))
    env.reset(seed=0, options={"x_init": 1e-3, "y_init": 1e-3})
    steps = [env.step(np.float32([[2.0]])) for _ in range(3)]
    assert [info["intervened"] for *_, info in steps] == [False, True, True]
    rates = [observation["rate"][0] for observation, *_ in steps]
    np.testing.assert_allclose(rates[1:], 0.5, atol=1e-5)
    with pytest.warns(UserWarning, match="made for an environment with DelayObservation"):
        delayed = wrappers.DelayObservation(pendulum(), 1)
        tg.SafetyFilter(pendulum(), tg.make_policy(delayed, mpc=MPC))


def test_bayes_scores_as_a_plain_loop_does_and_resumes(policy, tmp_path):
    settings = {"batch": 2, "scenarios": 1, "progress": False}
    seeds = policy.task.env.seeds
    seeds.clear()
    whole = train(policy, out=tmp_path / "whole", steps=4, **settings)
    best = plain_return(pendulum(), seeds[0], whole["weights"]["rate"])
    assert whole["objective"] == pytest.approx(best, rel=1e-5)
    assert best > plain_return(pendulum(), seeds[0]) + 1e-3

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(run, "_report", lambda *_: {})
        own = {"out": tmp_path / "parts", "policy_arguments": {"mpc": MPC}, **settings}
        train(pendulum(), steps=2, **own)
        for other in (pendulum(g=3.0), wrappers.NormalizeObservation(pendulum())):
            with pytest.raises(ValueError, match="cannot resume"):
                train(other, steps=4, resume=True, **own)
        train(pendulum(), steps=4, resume=True, **own)
    assert len({(tmp_path / x / "metrics.csv").read_text() for x in ("whole", "parts")}) == 1


def test_imitation_finds_the_experts_weight_over_a_resumed_run(policy, tmp_path, monkeypatch):
    monkeypatch.setattr(run, "_report", lambda *_: {})
    demos = tmp_path / "expert.npz"
    record_demonstrations(lambda x: torque(x, 3.0), pendulum(), steps=12).save(demos)
    out = tmp_path / "run"
    train(policy, out=out, trainer="imitation", demos=str(demos), steps=5, progress=False)
    train(policy, out=out, steps=150, resume=True, progress=False)
    learnt = tg.load_policy(out, pendulum(), mpc=MPC).parameters
    assert np.exp(learnt["rate"]) == pytest.approx(3.0, rel=1e-2)


def with_spaces(**changes):
    env = gym.Wrapper(pendulum())
    for name, space in changes.items():
        setattr(env, f"{name}_space", space)
    return env


@pytest.mark.parametrize(
    ("env", "message"),
    [
        ("CartPole-v1", "Box of floats as the action space, not Discrete"),
        (with_spaces(action=spaces.Dict(u=spaces.Box(-1, 1))), "action space, not Dict"),
        (with_spaces(action=spaces.Box(-1, 1, dtype=int)), "Box of floats"),
        (with_spaces(action=spaces.Box(-1, 1, (2,))), "control_dim is 1"),
        (with_spaces(observation=spaces.Text(5)), "a fixed number of numbers"),
    ],
)
def test_an_environment_that_does_not_fit_is_refused(env, message):
    with pytest.raises(ValueError, match=message):
        tg.make_policy(env, mpc=MPC)


def test_what_a_foreign_environment_cannot_do_is_refused(policy, tmp_path):
    out = tmp_path / "run"
    for call, message in [
        (lambda: tg.make_policy(pendulum()), r"make_policy\(env, mpc=...\)"),
        (lambda: tg.make_policy("Pendulum-v1"), r"make_policy\(env, mpc=...\)"),
        (lambda: tg.make_policy(pendulum(), mpc=MPC.problem), "must be a tg.Mpc"),
        (lambda: policy.predict(np.ones(2)), r"expected \(3,\)"),
        (lambda: train(policy, out=out, trainer="apg"), "apg needs a gradient"),
        (lambda: train(policy, out=out, plant={"g": 3.0}), "takes no plant"),
        (lambda: train(policy, out=out, rollout_steps=STEPS + 1), "max_episode_steps"),
        (lambda: evaluate(policy, steps=STEPS + 1), "max_episode_steps"),
        (lambda: tg.rollout(policy, policy.parameters, jax.random.key(0)), "not written in JAX"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            call()
    assert not out.exists()
