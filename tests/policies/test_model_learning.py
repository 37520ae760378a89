"""A model's parameters, and a network inside it, are learnt as weights are."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose
from toy_tasks import Geared

import turbompc_gym as tg
from turbompc_gym.train import train

PLANT = {"gain": 1.5, "drift": 0.2}


@pytest.mark.parametrize("network", [False, True], ids=["weights", "network"])
def test_training_finds_the_plant_and_a_file_keeps_it(registry, tmp_path, network):
    registry("geared", Geared)
    settings = {"steps": 150, "batch": 16, "learning_rate": 0.05, "rollout_steps": 1}
    task = tg.make_task("geared", plant=PLANT)
    train(task, out=tmp_path / "run", policy_arguments={"network": network}, **settings)
    policy = tg.load_policy(tmp_path / "run")
    found = policy.weights(policy.parameters, jnp.zeros(1))
    if network:
        assert_allclose(found["residual"]["kernel"], [[0.5], [0.2]], atol=0.01)
    else:
        assert_allclose([found["gain"], found["drift"][0]], [1.5, 0.2], atol=0.01)


def test_a_neural_cost_and_a_random_start_leave_the_model_alone():
    policy = tg.make_policy("point-mass", learn_model=True, horizon=2)
    moved = jax.tree.map(lambda x: x + 0.1, policy.parameters)
    here, there = (policy.weights(moved, jnp.full(7, value)) for value in (0.0, 1.0))
    assert here["mass"] == there["mass"] == pytest.approx(np.exp(0.1))
    assert (here["state"] != there["state"]).any()
    assert policy.shift_size == tg.make_policy("point-mass", horizon=2).shift_size
    policy = tg.make_policy("linear", learn_model=True, horizon=2)
    drawn = policy.weights(policy.init(jax.random.key(0), random_weights=True), jnp.zeros(8))
    assert_allclose(drawn["A"], policy.task.A)
    assert (drawn["state"] != 1).all()


def test_a_network_holds_finite_floats():
    with pytest.raises(ValueError, match="'residual' must hold finite floats"):
        tg.Mpc(Geared().mpc().problem, {"residual": tg.Network({"size": 3})})


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "plant", "arguments"),
    [
        ("drone", {"mass": (24, 40)}, {"learn_model": True, "horizon": 5}),
        ("quadrotor", {}, {"residual": 4, "horizon": 5}),
    ],
)
def test_a_closed_loops_gradient_is_that_of_differences(name, plant, arguments):
    task = tg.make_task(name, plant=plant)
    policy = tg.make_policy(task, options={"tolerance": 1e-10}, **arguments)
    flat, unravel = ravel_pytree(policy.parameters)
    random = np.random.default_rng(0)
    flat += random.uniform(0.01, 0.1, flat.shape)

    @jax.jit
    @jax.value_and_grad
    def score(flat):
        return tg.rollout(policy, unravel(flat), jax.random.key(0), steps=5).rewards.sum()

    gradient = unravel(score(flat)[1])
    for key in {"mass", "force", "drag", "wind", "residual"} & gradient.keys():
        masked = {k: jax.tree.map(lambda g, on=k == key: g * on, v) for k, v in gradient.items()}
        slope = ravel_pytree(masked)[0]
        size = np.linalg.norm(slope)
        ahead, behind = (score(flat + step * slope / size)[0] for step in (1e-4, -1e-4))
        assert size > 0 and (ahead - behind) / 2e-4 == pytest.approx(size, rel=1e-4), key
