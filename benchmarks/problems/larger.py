"""Models as a newcomer writes them: with loops, tables, networks and MJX.

Each function returns a problem, its first state, and its one parameter.
"""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import gymnasium
import jax
import jax.numpy as jnp
import numpy as np

import turbompc_gym as tg

Model = tuple[tg.Problem, np.ndarray, float]
INF = np.inf

CART_POLE = """<mujoco><option timestep="0.04"/>
<default><geom contype="0" conaffinity="0"/></default><worldbody><body>
  <joint name="cart" type="slide" axis="1 0 0"/><geom type="box" size=".1 .1 .05" mass="1"/>
  <body><joint axis="0 1 0"/><geom type="capsule" fromto="0 0 0 0 0 .6" size=".02" mass=".2"/>
</body></body></worldbody><actuator><motor joint="cart"/></actuator></mujoco>"""

HOPPER = """<mujoco><option timestep="0.02"/><worldbody><geom type="plane" size="5 5 .1"/>
  <body pos="0 0 .55"><joint type="slide" axis="1 0 0"/><joint type="slide" axis="0 0 1"/>
    <geom size=".1" mass="3" contype="0" conaffinity="0"/>
    <body pos="0 0 -.5"><joint name="swing" type="slide" axis="1 0 0" stiffness="50" damping="2"/>
      <joint name="leg" type="slide" axis="0 0 1" stiffness="300" damping="5"/>
      <geom size=".05" mass=".5" solref=".04 1"/></body>
</body></worldbody><actuator><motor joint="swing"/><motor joint="leg"/></actuator></mujoco>"""


def substeps(rate: Callable[..., jax.Array], dt: float, count: int) -> Any:
    """`count` RK4 steps in a `scan`."""

    def step(x: jax.Array, *rest: Any) -> jax.Array:
        def once(x: jax.Array, _: None) -> tuple[jax.Array, None]:
            h, k1 = dt / count, rate(x, *rest)
            k2 = rate(x + h / 2 * k1, *rest)
            k3 = rate(x + h / 2 * k2, *rest)
            return x + h / 6 * (k1 + 2 * k2 + 2 * k3 + rate(x + h * k3, *rest)), None

        return jax.lax.scan(once, x, length=count)[0]

    return tg.discrete(step)


def race_car(smooth: bool = True) -> Model:
    """From acados's race_cars example, on its LMS track. Two more controls are its L1 slacks."""
    knots = np.array([1, 1.7851, 2.5702, 3.3552, 3.8552, 4.2478, 4.7478, 5.5329, 6.0329, 6.818])
    knots = np.append(knots, [7.818, 8.2105])
    jumps = np.diff([0, -4, 4, -4, 0, -4, 0, 4, 0, -4, 0, -4, 0])
    knots, jumps = np.r_[knots - 8.7105, knots], np.r_[jumps, jumps]
    grid = np.arange(-3, 9, 0.034)
    table = (grid[:, None] >= knots) @ jumps

    def curvature(s: jax.Array) -> jax.Array:
        return jumps @ jax.nn.sigmoid((s - knots) / 0.01) if smooth else jnp.interp(s, grid, table)

    def push(x: jax.Array, motor: jax.Array) -> jax.Array:
        resistance = 0.006 * x[3] ** 2 + 0.011 * jnp.tanh(5 * x[3])
        return ((motor - 0.05 * x[3]) * x[4] - resistance) / 0.043

    def rate(x: jax.Array, u: jax.Array, p: jax.Array, t: jax.Array) -> jax.Array:
        s, n, heading, v, _, steer = x
        k = curvature(s)
        along = v * jnp.cos(heading + steer / 2) / (1 - k * n)
        across, turn = v * jnp.sin(heading + steer / 2), 15.5 * v * steer - k * along
        return jnp.array([along, across, turn, push(x, p) * jnp.cos(steer / 2), u[0], u[1]])

    def soft(x: jax.Array, u: jax.Array, p: jax.Array, t: jax.Array) -> jax.Array:
        values = jnp.array([push(x, p), x[1]])
        return jnp.concatenate([values - u[2:], -values - u[2:]])

    def lateral(x: jax.Array, u: jax.Array, p: jax.Array, t: jax.Array) -> jax.Array:
        return 15.5 * x[3] ** 2 * x[5] + push(x, p) * jnp.sin(x[5] / 2)

    def miss(x: jax.Array, t: jax.Array) -> jax.Array:
        return x.at[0].add(2 - 3 * t / 50) ** 2

    def cost(x: jax.Array, u: jax.Array, p: jax.Array, t: jax.Array) -> jax.Array:
        return (q @ miss(x, t) + 1e-3 * u[0] ** 2 + 5e-3 * u[1] ** 2) / 2 + 2 * (u[2] + u[3])

    q = np.array([0.1, 1e-8, 1e-8, 1e-8, 1e-3, 5e-3])
    q_end = np.array([5, 10, 1e-8, 1e-8, 5e-3, 2e-3])
    limit = np.array([INF, 12, INF, INF, 1, 0.4])
    constraints = [
        tg.control_bounds([-10.0, -2, 0, 0], [10.0, 2, INF, INF]),
        tg.state_bounds(-limit, limit),
        tg.Constraint(soft, upper=[4, 0.12, 4, 0.12], stages=slice(1, 50)),
        tg.Constraint(lateral, -4.0, 4.0, stages=slice(1, 50)),
    ]
    problem = tg.Problem(
        50, 6, 4, substeps(rate, 0.02, 3), cost,
        lambda x, u, p, t: q_end @ miss(x, t) / 100, constraints=constraints,
    )  # fmt: skip
    return problem, np.array([-2.0, 0, 0, 0, 0, 0]), 0.28


def race_car_table() -> Model:
    return race_car(smooth=False)


def quadrotor() -> Model:
    """Position, quaternion, velocity and body rates, on four rotor thrusts. p is the mass."""
    inertia, arm, drag = np.array([0.01, 0.01, 0.018]), 0.17, 0.016

    def rate(x: jax.Array, u: jax.Array, p: jax.Array, t: jax.Array) -> jax.Array:
        (w, i, j, k), spin = x[3:7], x[10:]
        up = jnp.array([2 * (i * k + w * j), 2 * (j * k - w * i), 1 - 2 * (i * i + j * j)])
        turn = jnp.append(-x[4:7] @ spin, w * spin + jnp.cross(x[4:7], spin)) / 2
        yaw = drag * (u[0] - u[1] + u[2] - u[3])
        torque = jnp.array([arm * (u[1] - u[3]), arm * (u[2] - u[0]), yaw])
        push = up * u.sum() / p - np.array([0, 0, 9.81])
        return jnp.concatenate(
            [x[7:10], turn, push, (torque - jnp.cross(spin, inertia * spin)) / inertia]
        )

    def cost(x: jax.Array, u: jax.Array, p: jax.Array, t: jax.Array) -> jax.Array:
        weights = np.repeat([10, 1, 1, 0.1], [3, 4, 3, 3])
        return weights @ (x - level) ** 2 + 0.1 * jnp.sum((u - 9.81 * p / 4) ** 2)

    level = np.eye(13)[3]
    bounds = [tg.control_bounds(0.0, 6.0)]
    problem = tg.Problem(20, 13, 4, tg.rk4(rate, 0.05), cost, cost, constraints=bounds)
    return problem, level + np.r_[1, -0.5, 0.5, np.zeros(10)], 1.0


def cart_pole() -> Model:
    def rate(x: jax.Array, u: jax.Array, p: jax.Array, t: jax.Array) -> jax.Array:
        sin, cos = jnp.sin(x[1]), jnp.cos(x[1])
        push = (u[0] + p * sin * (0.8 * x[3] ** 2 - 9.81 * cos)) / (1 + p * sin**2)
        return jnp.array([x[2], x[3], push, (9.81 * sin - push * cos) / 0.8])

    return _regulator(20, 4, 1, tg.rk4(rate, 0.05), 20.0), np.array([0, 0.5, 0, 0]), 0.1


def chain() -> Model:
    """Three masses on springs, between a wall and an end whose velocity is the control."""

    def rate(x: jax.Array, u: jax.Array, p: jax.Array, t: jax.Array) -> jax.Array:
        links = jnp.diff((x[:12] + rest).reshape(4, 3), axis=0, prepend=np.zeros((1, 3)))
        forces = p * (1 - 0.033 / jnp.linalg.norm(links, axis=1, keepdims=True)) * links
        pushes = jnp.diff(forces, axis=0) / 0.033 - np.array([0, 0, 9.81])
        return jnp.concatenate([x[12:], u, pushes.ravel()])

    rest = np.outer(np.arange(1, 5), [0.2, 0, 0]).ravel()
    return _regulator(40, 21, 3, tg.rk4(rate, 0.05), 1.0), np.full(21, 0.01), 1.0


def network() -> Model:
    """A pendulum on a cart, with a residual of two layers of 64."""
    random = np.random.default_rng(0)
    layers = [random.standard_normal((b, a)) / np.sqrt(a) for a, b in ((5, 64), (64, 64), (64, 2))]

    def step(x: jax.Array, u: jax.Array, p: jax.Array, t: jax.Array) -> jax.Array:
        hidden = jnp.tanh(layers[1] @ jnp.tanh(layers[0] @ jnp.append(x, u)))
        pushes = jnp.array([u[0], 9.81 * jnp.sin(x[1]) - u[0]]) + p * layers[2] @ hidden
        return x + 0.05 * jnp.append(x[2:], pushes)

    return _regulator(20, 4, 1, tg.discrete(step), 20.0), np.array([0, 0.5, 0, 0]), 1.0


def mjx_cart_pole() -> Model:
    q = np.array([1, 2, 0.1, 0.1])
    problem = tg.Problem(
        40, 4, 1, through_mjx(CART_POLE),
        cost=lambda x, u, p, t: 0.04 * (q @ x**2 + 0.05 * u @ u),
        terminal_cost=lambda x, u, p, t: 20 * q @ x**2,
        constraints=[tg.control_bounds(-20.0, 20.0)],
    )  # fmt: skip
    return problem, np.array([0, np.pi, 0, 0]), 1.0


def mjx_reacher(soft_limits: bool = False) -> Model:
    """Gymnasium's model, with its RK4. MuJoCo's soft joint limits need its constraint solver, so
    the MPC holds the elbow's as a bound in their place."""
    xml = (Path(gymnasium.__file__).parent / "envs/mujoco/assets/reacher.xml").read_text("utf-8")
    if not soft_limits:
        xml = xml.replace('timestep="0.01"/>', 'timestep="0.01"><flag limit="disable"/></option>')

    def cost(x: jax.Array, u: jax.Array, p: jax.Array, t: jax.Array) -> jax.Array:
        return (x[0] - 1) ** 2 + (x[1] - 0.5) ** 2 + 0.01 * x[4:] @ x[4:] + 0.1 * u @ u

    elbow = np.where(np.arange(8) == 1, 3.0, INF)
    bounds = [tg.control_bounds(-1.0, 1.0), tg.state_bounds(-elbow, elbow)]
    return tg.Problem(20, 8, 2, through_mjx(xml), cost, cost, constraints=bounds), np.zeros(8), 1.0


def mjx_reacher_with_soft_limits() -> Model:
    return mjx_reacher(soft_limits=True)


def mjx_hopper() -> Model:
    """It jumps, through MuJoCo's default contact solver."""

    def miss(x: jax.Array) -> jax.Array:
        return (x[0] - 0.2) ** 2 + (x[1] - 0.25) ** 2

    problem = tg.Problem(
        25, 8, 2, through_mjx(HOPPER),
        cost=lambda x, u, p, t: 0.1 * miss(x) + 1e-5 * u @ u,
        terminal_cost=lambda x, u, p, t: 20 * miss(x),
        constraints=[tg.control_bounds(-80.0, 80.0)],
    )  # fmt: skip
    return problem, np.array([0, -0.1, 0, 0.098, 0, 0, 0, 0]), 1.0


def _regulator(horizon: int, states: int, controls: int, dynamics: Any, limit: float) -> tg.Problem:
    def cost(x: jax.Array, u: jax.Array, p: jax.Array, t: jax.Array) -> jax.Array:
        return x @ x + 0.01 * u @ u

    bounds = [tg.control_bounds(-limit, limit)]
    return tg.Problem(horizon, states, controls, dynamics, cost, cost, constraints=bounds)


def through_mjx(xml: str) -> Any:
    """p multiplies every mass."""
    import mujoco
    from mujoco import mjx

    model = mjx.put_model(mujoco.MjModel.from_xml_string(xml))
    blank = mjx.make_data(model)

    def step(x: jax.Array, u: jax.Array, p: jax.Array, t: jax.Array) -> jax.Array:
        heavier = model.replace(body_mass=model.body_mass * p)
        data = mjx.step(heavier, blank.replace(qpos=x[: model.nq], qvel=x[model.nq :], ctrl=u))
        return jnp.concatenate([data.qpos, data.qvel])

    return tg.discrete(step)
