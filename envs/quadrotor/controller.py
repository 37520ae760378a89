"""The tracking MPC. Its nominal model has no drag, rotor lag, wind or payload."""

import jax
import jax.numpy as jnp
import numpy as np

from turbompc_gym.envs.mpc import Inputs, Mpc, Network, Weight, Weights, resampled
from turbompc_gym.envs.quadrotor import body
from turbompc_gym.envs.quadrotor.body import ATTITUDE, POSITION, SPIN, STATES, VELOCITY
from turbompc_gym.envs.quadrotor.course import Course
from turbompc_gym.solver import Guess, Options, Problem, Solution, control_bounds, rk4

STAGE = 0.05  # s
TYPICAL_SPEED = 10.0  # m/s, by which a residual's inputs are divided
RESIDUAL_SEED = 0


def state_rate(x: jax.Array, u: jax.Array, p: Weights, t: jax.Array) -> jax.Array:
    model = body.Body(p["mass"], p["inertia"], p["drag"], p["wind"])
    return body.state_rate(x, u, model, _residual(x, u, p["residual"]) if "residual" in p else 0.0)


def _residual(x: jax.Array, u: jax.Array, layers: dict[str, jax.Array]) -> jax.Array:
    """A force in the body's frame, N, from the velocity in that frame and the total thrust."""
    velocity = x[VELOCITY] @ body.rotation(x[ATTITUDE]) / TYPICAL_SPEED
    features = jnp.append(velocity, u.mean() / body.MAX_THRUST)
    return jnp.tanh(features @ layers["hidden"] + layers["bias"]) @ layers["output"]


def tracking_cost(x: jax.Array, p: Weights, t: jax.Array) -> jax.Array:
    wanted = p["reference"][t, :STATES]
    error = x - wanted
    # Twice the vector part of the error's quaternion is the angle, and its square has no sign.
    angles = 2 * body.product(wanted[ATTITUDE] * np.array([1, -1, -1, -1]), x[ATTITUDE])[1:]
    return (
        p["position"] @ error[POSITION] ** 2
        + p["attitude"] @ angles**2
        + p["velocity"] @ error[VELOCITY] ** 2
        + p["spin"] @ error[SPIN] ** 2
    )


def stage_cost(x: jax.Array, u: jax.Array, p: Weights, t: jax.Array) -> jax.Array:
    wanted = p["reference"][t, STATES:] * p["mass"] / body.MASS
    return tracking_cost(x, p, t) + p["thrust"] * jnp.sum((u - wanted) ** 2)


class TrackingMpc(Mpc):
    # The errors are small and the cost is a sum of squares, so Gauss-Newton converges quickly.
    options = Options(hessian="gauss_newton", max_iterations=30)

    def __init__(self, course: Course, dt: float, horizon: int, residual: int) -> None:
        self.course, self._stages_a_step = course, dt / STAGE
        problem = Problem(
            horizon=horizon,
            state_dim=STATES,
            control_dim=4,
            dynamics=rk4(state_rate, STAGE),
            cost=stage_cost,
            terminal_cost=stage_cost,
            constraints=[control_bounds(0.0, body.MAX_THRUST)],
        )
        weights: dict[str, Weight | Network] = {
            "position": Weight(np.array([200.0, 200.0, 500.0])),
            "attitude": Weight(np.array([5.0, 5.0, 200.0])),
            "velocity": Weight(np.ones(3)),
            "spin": Weight(np.ones(3)),
            "thrust": Weight(6.0),
            "mass": Weight(body.MASS, body.MASS / 2, 2 * body.MASS, unit=0.1, model=True),
            "inertia": Weight(body.INERTIA, body.INERTIA / 4, 4 * body.INERTIA, model=True),
            "drag": Weight(np.zeros(3), 0.0, 2.0, unit=0.2, model=True),
            "wind": Weight(np.zeros(3), -15.0, 15.0, unit=1.0, model=True),
        }
        if residual:
            first = np.random.default_rng(RESIDUAL_SEED).normal(size=(4, residual))
            layers = {
                "hidden": first,
                "bias": np.zeros(residual),
                "output": np.zeros((residual, 3)),
            }
            weights["residual"] = Network(layers)
        super().__init__(problem, weights)

    def inputs(self, observation: jax.Array, weights: Weights) -> Inputs:
        times = observation[STATES] + STAGE * np.arange(self.problem.horizon + 1)
        return Inputs(observation[:STATES], weights | {"reference": self.course.reference(times)})

    def cold_guess(self, inputs: Inputs) -> Guess:
        states, controls = jnp.split(inputs.params["reference"], [STATES], axis=1)
        # A quaternion and its negative are one attitude, and the guess must keep to the state's.
        sign = jnp.where(inputs.x0[ATTITUDE] @ states[0, ATTITUDE] < 0, -1.0, 1.0)
        return Guess(states.at[:, ATTITUDE].multiply(sign), controls)

    def shift(self, plan: Solution, planned_at: jax.Array, observation: jax.Array) -> Solution:
        return resampled(plan, self._stages_a_step + jnp.arange(self.problem.horizon + 1))
