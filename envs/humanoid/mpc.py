"""The paper's balancing MPC: foot forces that bring the rigid body back to rest."""

from types import MappingProxyType

import jax
import jax.numpy as jnp
import numpy as np

from turbompc_gym.envs.humanoid import rigid_body as body
from turbompc_gym.envs.mpc import Inputs, Mpc, Weight, Weights
from turbompc_gym.solver import Guess, Options, Problem, control_bounds, rk4

DT = 0.025  # s
EXPERT_WEIGHTS = np.array([20.0, 20, 3000, 80, 80, 100, 4, 4, 250, 5, 5, 10])
FORCE_WEIGHT = 1e-3
DISTURBANCE = np.repeat([0.1, 0.2, 0.6, 1.0], 3)  # the size of a large one: m, rad, m/s, rad/s


def stage_cost(x: jax.Array, u: jax.Array, weights: Weights, t: jax.Array) -> jax.Array:
    tracking = weights["state"] @ (x - body.REST_STATE) ** 2
    rest_forces = body.REST_FORCES * (weights.get("mass", body.MASS) / body.MASS)
    return tracking + FORCE_WEIGHT * jnp.sum((u - rest_forces) ** 2)


class BalanceMpc(Mpc):
    presets = MappingProxyType({"expert": {"state": EXPERT_WEIGHTS}, "ones": {"state": 1.0}})
    # A robot that can still be saved needs far fewer. A falling one would hold up its whole batch.
    options = Options(max_iterations=20, max_qp_iterations=30)

    def __init__(self, horizon: int, learn_model: bool = False) -> None:
        def rate(x: jax.Array, u: jax.Array, weights: Weights, t: jax.Array) -> jax.Array:
            return body.state_rate(x, u, weights["mass"] if learn_model else body.MASS)

        problem = Problem(
            horizon=horizon,
            state_dim=12,
            control_dim=6,
            dynamics=rk4(rate, DT),
            cost=stage_cost,
            terminal_cost=stage_cost,
            constraints=[control_bounds(body.MIN_FORCES, body.MAX_FORCES)],
            state_scale=DISTURBANCE,
            control_scale=100.0,
        )
        weights = {"state": Weight(EXPERT_WEIGHTS)}
        if learn_model:
            weights["mass"] = Weight(body.MASS, body.MASS / 2, 2 * body.MASS, model=True)
        super().__init__(problem, weights)

    def cold_guess(self, inputs: Inputs) -> Guess:
        stages = (self.problem.horizon + 1, 1)
        return Guess(jnp.tile(inputs.x0, stages), jnp.tile(body.REST_FORCES, stages))
