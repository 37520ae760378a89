"""The single and vector faces, on a counter, and against Gymnasium's own vector classes."""

import pickle

import gymnasium as gym
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_array_equal
from toy_tasks import Counter, HostCounter, Integrator

import turbompc_gym as tg
from turbompc_gym.envs.faces.single import TaskEnv
from turbompc_gym.envs.faces.vector import TaskVectorEnv

ACTIONS = np.array([[1.0], [0.25]])


@pytest.fixture(scope="module")
def counters():
    return TaskVectorEnv(Counter, num_envs=2)


def positions(result):
    return result[0][:, 0].tolist()


@pytest.mark.parametrize("task", [Counter, HostCounter])
def test_autoreset_happens_on_the_next_step(task):
    env = TaskVectorEnv(task, num_envs=2)
    env.reset()
    steps = [env.step(ACTIONS) for _ in range(4)]
    assert [positions(step) for step in steps] == [[1, 0.25], [2, 0.5], [0, 0.75], [1, 1]]
    assert steps[1][2].tolist() == [True, False]
    assert steps[2][1].tolist() == [0, 1]
    if task is HostCounter:
        assert env.task.batches == [(2, 1)] * 4


def test_host_physics_gets_one_batch_under_nested_vmap():
    task = HostCounter()
    x = jnp.arange(6.0).reshape(2, 3, 1)
    move = jax.vmap(jax.vmap(task.move, in_axes=(0, None)), in_axes=(0, None))
    assert_array_equal(move(x, jnp.ones(1)), x + 1)
    assert task.batches == [(6, 1)]


def test_reset_clears_done_flags(counters):
    counters.reset()
    counters.step(ACTIONS)
    counters.step(ACTIONS)
    counters.reset()
    assert positions(counters.step(ACTIONS)) == [1, 0.25]


def test_masked_reset_then_pickle(counters):
    counters.reset()
    counters.step(ACTIONS)
    options = {"reset_mask": np.array([True, False])}
    assert positions(counters.reset(options=options)) == [0, 0.25]
    assert "reset_mask" in options
    assert positions(pickle.loads(pickle.dumps(counters)).step(ACTIONS)) == [1, 0.5]


def test_masked_reset_leaves_another_lanes_autoreset_pending(counters):
    counters.reset()
    counters.step(ACTIONS)
    counters.step(ACTIONS)
    counters.reset(options={"reset_mask": np.array([False, True])})
    assert positions(counters.step(ACTIONS)) == [0, 0.25]


def test_options_are_shared_or_for_each_lane(counters):
    assert positions(counters.reset(options={"state": [0.5]})) == [0.5, 0.5]
    assert positions(counters.reset(options={"state": [[0.5], [-1]]})) == [0.5, -1]


def test_seeds_repeat_while_lanes_and_episodes_differ():
    env = TaskVectorEnv(Counter, num_envs=2, spread=0.5)

    def run():
        return np.array([env.reset(seed=0)[0]] + [env.step(np.ones((2, 1)))[0] for _ in range(6)])

    first = run()
    assert_array_equal(first, run())
    starts = first[::3].ravel()
    assert (starts < 0.5).all() and len(set(starts)) == 6


def test_steps_are_traced_once():
    vector, single = TaskVectorEnv(Counter, num_envs=2), TaskEnv(Counter)
    for seed, options in [(None, None), (1, None), (2, {"state": [0.0]})]:
        vector.reset(seed=seed, options=options)
        single.reset(seed=seed, options=options)
        for actions in (ACTIONS, ACTIONS.astype(np.float32), [[1], [0]], jnp.asarray(ACTIONS)):
            vector.step(actions)
            single.step(actions[0])
    assert (vector.task.traces, single.task.traces) == (1, 1)


@pytest.mark.parametrize("mode", ["sync", pytest.param("async", marks=pytest.mark.slow)])
def test_vector_face_equals_gymnasiums(registry, mode):
    arguments = {"id": registry("counter", Counter), "spread": 0.9, "max_episode_steps": 4}
    spawn = {"context": "spawn"} if mode == "async" else {}
    ours = gym.make_vec(num_envs=2, **arguments)
    theirs = gym.make_vec(num_envs=2, vectorization_mode=mode, vector_kwargs=spawn, **arguments)
    assert isinstance(ours, TaskVectorEnv)
    assert tg.make_task(theirs).arguments == {"spread": 0.9}
    assert_array_equal(ours.reset(seed=7)[0], theirs.reset(seed=7)[0])
    endings = np.zeros(2)
    for actions in np.random.default_rng(0).uniform(-0.2, 1, (40, 2, 1)):
        mine, reference = ours.step(actions), theirs.step(actions)
        for a, b in zip(mine[:4], reference[:4], strict=True):
            assert_array_equal(a, b, strict=True)
        for name in reference[4]:
            assert_array_equal(mine[4][name], reference[4][name])
        endings += mine[2].sum(), mine[3].sum()
    theirs.close()
    assert endings.all()


@pytest.mark.filterwarnings("ignore")  # JAX's of the fork, and Gymnasium's of the worker's error
def test_a_forked_worker_is_refused_and_does_not_hang(counters):
    counters.reset()
    env = gym.vector.AsyncVectorEnv([lambda: TaskEnv(Counter)], context="fork")
    env.reset_async()
    with pytest.raises(RuntimeError, match='"context": "spawn"'):
        env.reset_wait(timeout=60)
    env.close(terminate=True)


def test_arrays_can_stay_on_the_device():
    env = TaskVectorEnv(Counter, num_envs=2, to_numpy=False)
    results = [env.reset()[0], env.step(jnp.asarray(ACTIONS))]
    assert all(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(results))


def test_actions_saturate(counters):
    counters.reset()
    assert positions(counters.step([[5.0], [-5.0]])) == [1, -1]


def test_each_lane_renders_its_own_episode():
    class Recorded(Counter):
        def render(self, states):
            return states["x"][:, 0].tolist()

    env = TaskVectorEnv(Recorded, num_envs=2, render_mode="rgb_array")
    env.reset()
    for _ in range(3):
        env.step(ACTIONS)
    assert env.render() == ([0], [0, 0.25, 0.5, 0.75])
    env.step(ACTIONS)
    env.reset(options={"reset_mask": np.array([False, True])})
    assert env.render() == ([0, 1], [0])


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda env: env.step(np.zeros(2)), r"shape \(2,\); expected \(2, 1\)"),
        (lambda env: env.step([[np.nan], [0]]), "not finite"),
        (lambda env: env.reset(options={"sate": 1}), "'sate'; choose from state, reset_mask"),
        (lambda env: env.reset(options={"state": [1, 2, 3]}), r"expected \(1,\) or \(2, 1\)"),
        (lambda env: env.reset(options={"reset_mask": [1, 0]}), "2 booleans"),
        (lambda env: env.reset(seed=[1, 2, 3]), "3 seeds for 2 lanes"),
        (lambda env: env.reset(seed=-1), "seed must be from 0 to"),
        (lambda env: TaskVectorEnv(Counter, num_envs=0), "num_envs must be"),
        (lambda env: TaskEnv(Counter, sped=1), "'sped'; choose from spread"),
        (lambda env: TaskEnv(Counter, render_mode="human"), "choose from rgb_array"),
        (lambda env: TaskEnv("dron"), "unknown task 'dron'; choose from point-mass"),
    ],
)
def test_mistakes_are_named_and_change_nothing(counters, mistake, message):
    counters.reset()
    counters.step(ACTIONS)
    with pytest.raises(ValueError, match=message):
        mistake(counters)
    assert positions(counters.step(ACTIONS)) == [2, 0.5]


@pytest.mark.parametrize(
    ("start", "step", "message"),
    [
        ([0.0], lambda x: (x, 1.0), "must return a tg.Transition, not a tuple"),
        ([0.0], lambda x: tg.Transition(x, -x), r"reward the shape \(1,\)"),
        ([0.0], lambda x: tg.Transition(x, 1.0, x > 2), r"terminated the shape \(1,\)"),
        ([0.0], lambda x: tg.Transition(x[0], 1.0), r"shape \(\), where reset gave"),
        ([0], lambda x: tg.Transition(x, 1.0), "float64 of shape .* where reset gave int64"),
    ],
)
def test_a_faulty_step_is_named(start, step, message):
    class Faulty(Integrator):
        def reset(self, key, options):
            return np.array(start)

        def step(self, state, action, key):
            return step(state + action)

    env = TaskEnv(Faulty)
    env.reset()
    with pytest.raises(ValueError, match=f"Faulty.step .*{message}"):
        env.step([0.5])


def test_step_needs_a_reset():
    for env in (TaskEnv(Counter), TaskVectorEnv(Counter)):
        with pytest.raises(gym.error.ResetNeeded):
            env.step(env.action_space.sample())


def test_a_name_cannot_be_taken_from_another_task(registry):
    assert registry("my-counter", Counter) == "turbompc_gym/MyCounter-v0"
    with pytest.raises(ValueError, match="taken by Counter"):
        registry("my-counter", Integrator)
