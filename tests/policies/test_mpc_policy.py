"""The policy on problems with known answers."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from toy_tasks import Counter, HostCounter, Integrator

import turbompc_gym as tg


@pytest.fixture(scope="module")
def policy():
    return tg.make_policy(Integrator())


def play(policy, *steps):
    """The actions for a run of (position, episode_start) pairs, and the last state."""
    actions, state = [], None
    for x, start in steps:
        action, state = policy.predict([x], state, start)
        actions.append(action[0])
    return actions, state


def test_one_observation_and_a_batch(policy):
    action, state = policy.predict([1.0])
    assert_allclose(action, [-0.6], atol=1e-6, strict=True)
    assert state.status == tg.Status.SOLVED and not state.failed
    actions, state = policy.predict([[1.0], [5.0], [-0.5]])
    assert_allclose(actions, [[-0.6], [0], [0.3]], atol=1e-6, strict=True)
    assert state.failed.tolist() == [False, True, False]


@pytest.mark.parametrize(
    ("broken", "status"), [(5.0, tg.Status.INFEASIBLE), (np.nan, tg.Status.NON_FINITE)]
)
def test_failed_solve_plays_the_last_good_plan(policy, broken, status):
    actions, state = play(policy, (1.0, True), (broken, False))
    assert_allclose(actions, [-0.6, -0.2], atol=1e-6)
    assert state.failed and state.status == status
    action, state = policy.predict([0.5], state)
    assert_allclose(action, [-0.3], atol=1e-6)
    assert not state.failed


def test_a_new_episode_forgets_the_plan(policy):
    actions, _ = play(policy, (1.0, True), (5.0, True), (np.nan, False), (1.0, False))
    assert_allclose(actions, [-0.6, 0, 0, -0.6], atol=1e-6)


def test_predict_is_traced_once():
    policy = tg.make_policy(Integrator())
    traces, inputs = [], policy.mpc.inputs
    policy.mpc.inputs = lambda *arguments: traces.append(1) or inputs(*arguments)
    _, state = policy.predict([[1.0], [0.0], [2.0]])
    first = len(traces)
    _, state = policy.predict(np.ones((3, 1), np.float32), state, np.array([1.0, 0.0, 0.0]))
    policy.parameters = jax.tree.map(lambda x: x + 0.1, policy.parameters)
    policy.predict([[1], [2], [0]], state, True)
    policy.predict(jnp.ones((3, 1)))
    assert len(traces) == first


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_action_on_a_bound_is_inside_the_space(dtype):
    task = Integrator(limit=0.1, dtype=dtype)
    action, _ = tg.make_policy(task, horizon=1, options={"method": "admm"}).predict([1.0])
    assert task.action_space.contains(action)
    assert_allclose(action, [-0.1], atol=1e-6)


def test_gradients_in_weights_observation_and_shift():
    policy = tg.make_policy(Integrator(), horizon=1)

    @jax.jit
    @lambda function: jax.value_and_grad(function, argnums=(0, 1, 2))
    def action(parameters, x, shift):
        return policy.apply(parameters, x, shift=shift)[0][0]

    # u = -q x / (1 + q), at q = 3.
    assert policy.shift_size == 1
    value, (by_weight, by_x, by_shift) = action(policy.parameters, jnp.ones(1), np.log([3.0]))
    results = [value, by_weight["q"], by_weight["wall"], by_x[0], by_shift[0]]
    assert_allclose(results, [-0.75, -3 / 16, 0, -0.75, -3 / 16], atol=1e-6)
    value, gradients = action(policy.parameters, jnp.full(1, 5.0), np.zeros(1))
    assert_allclose([value, *map(np.sum, jax.tree.leaves(gradients))], 0)


@pytest.mark.parametrize("weights", ["eager", {"q": 3}, [3, 2]])
def test_ways_to_give_weights(weights):
    policy = tg.make_policy(Integrator(), weights=weights)
    assert policy.weights(policy.parameters, np.zeros(1)) == pytest.approx({"q": 3, "wall": 2})


def test_random_weights_fill_their_range(policy):
    keys = jax.random.split(jax.random.key(0), 500)
    draws = jax.jit(jax.vmap(lambda key: policy.init(key, random_weights=True)))(keys)
    assert_allclose([draws["q"].min(), draws["q"].max()], np.log([0.01, 100]), atol=0.1)
    assert_allclose([draws["wall"].min(), draws["wall"].max()], [2, 6], atol=0.1)


def test_real_time_iteration_takes_extra_solves_at_a_reset():
    class RealTime(Integrator):
        def mpc(self):
            mpc = super().mpc(horizon=1)
            mpc.options = tg.Options(max_iterations=1, step_length=0.5)
            mpc.real_time, mpc.reset_solves = True, 2
            mpc.first_options = {"step_length": 0.75}
            mpc.shift = lambda plan, planned_at, observation: plan
            return mpc

    # The distance to u = -0.5 falls to a quarter in each extra solve, and to half in any other.
    actions, state = play(tg.make_policy(RealTime()), (1.0, True), (1.0, False), (1.0, True))
    assert_allclose(actions, -0.5 * (1 - 0.5 ** np.array([5, 6, 5])), atol=1e-5)
    assert state.status == tg.Status.MAX_ITERATIONS and not state.failed


@pytest.mark.parametrize("task", [Counter, HostCounter])
def test_rollout_holds_still_after_termination(task):
    policy = tg.make_policy(task())
    episode = jax.jit(lambda key: tg.rollout(policy, {}, key, steps=5))(jax.random.key(0))
    assert_allclose(episode.observations[:, 0], [0, 0.75, 1.5, 2.25, 2.25, 2.25], atol=1e-5)
    assert episode.rewards.tolist() == [1, 1, 1, -3, -3]
    assert episode.alive.tolist() == [True, True, True, False, False]
    assert episode.terminated.tolist() == [False, False, True, False, False]


def test_policy_and_its_state_pickle(policy):
    _, state = policy.predict([1.0])
    copy, state = pickle.loads(pickle.dumps((policy, state)))
    assert_allclose(copy.predict([5.0], state)[0], [-0.2], atol=1e-6)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"horizn": 3}, "unknown policy argument 'horizn'; choose from horizon, weights"),
        ({"cost": "deep"}, "choose from diagonal, neural"),
        ({"options": {"tol": 1}}, "unknown solver option 'tol'; choose from .*tolerance"),
        ({"options": {"tolerance": "tight"}}, "option tolerance must be a plain number"),
        ({"weights": "lazy"}, "choose from eager"),
        ({"weights": {"r": 1}}, "choose from q, wall"),
        ({"weights": {"q": 0}}, "'q' must be positive"),
        ({"weights": [1, 2, 3]}, r"shape \(3,\); expected \(2,\)"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(ValueError, match=message):
        tg.make_policy(Integrator(), **arguments)


def test_a_faulty_mpc_is_named():
    class Bare(Integrator):
        def mpc(self):
            return super().mpc().problem

    with pytest.raises(ValueError, match=r"Bare\.mpc must return tg\.Mpc"):
        tg.make_policy(Bare())
    with pytest.raises(ValueError, match=r"'q' must be a tg\.Weight"):
        tg.Mpc(Bare().mpc(), {"q": 1.0})


def test_a_traced_solve_reaches_the_plan():
    policy = tg.make_policy(Integrator(), options={"trace": True})
    _, state = jax.eval_shape(policy.apply, policy.parameters, np.ones(1))
    assert state.plan.trace.cost.shape == (policy.options.max_iterations,)


def test_bad_shapes(policy):
    with pytest.raises(ValueError, match=r"parameters have the shapes {'q': \(\)}; expected"):
        policy.apply({"q": 1.0}, np.ones(1))
    with pytest.raises(ValueError, match=r"shape \(2,\); expected \(1,\) or a batch"):
        policy.predict([1.0, 2.0])
    with pytest.raises(ValueError, match="episode_start has shape"):
        policy.predict(np.ones((3, 1)), episode_start=[True, False])
    with pytest.raises(ValueError, match="as many lanes"):
        policy.predict(np.ones((3, 1)), policy.predict([1.0])[1])


def test_the_state_that_predict_returns_is_an_ordinary_one():
    policy, observations = tg.make_policy("linear", horizon=3), np.ones((2, 8))
    _, state = policy.predict(observations)
    _, plain = jax.vmap(policy.apply, (None, 0))(policy.parameters, observations)
    assert type(state) is tg.PolicyState and isinstance(state.plan.states, jax.Array)
    jax.tree.map(
        lambda a, b: np.testing.assert_allclose(a, b, atol=1e-12, strict=True), state, plain
    )
    assert state[1] is state.observation and state[-2:][0] is state._asdict()["status"]
    assert repr(state).startswith("PolicyState(plan=Solution(")

    action, following = policy.predict(observations / 2, state)
    for same in (pickle.loads(pickle.dumps(state)), tg.PolicyState(*state), jax.device_get(state)):
        np.testing.assert_array_equal(policy.predict(observations / 2, same)[0], action)
    edited = following._replace(has_plan=following.has_plan.at[0].set(False))
    assert policy.predict(np.full((2, 8), np.nan), edited)[1].has_plan.tolist() == [False, True]
    for other in (tg.make_policy("linear", horizon=4).predict(observations)[1], tuple(state)):
        with pytest.raises(ValueError, match="state must be None, or what predict returned"):
            policy.predict(observations, other)
