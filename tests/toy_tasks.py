"""Tasks small enough to work out on paper."""

import jax
import jax.numpy as jnp
import numpy as np
from gymnasium.spaces import Box

import turbompc_gym as tg


class Counter(tg.Task):
    """x+ = x + action, reward 1, and the end at x >= 2. It counts how often it is traced."""

    reset_options = {"state": (1,)}  # noqa: RUF012
    reward_after_termination = -3.0

    def __init__(self, spread: float = 0.0):
        self.spread = spread
        self.traces = 0
        self.observation_space = Box(-np.inf, np.inf, (1,), np.float64)
        self.action_space = Box(-1.0, 1.0, (1,), np.float64)

    def reset(self, key, options):
        x = options.get("state", self.spread * jax.random.uniform(key, (1,)))
        return {"x": x, "effort": jnp.asarray(0.0)}  # weakly typed, on purpose

    def step(self, state, action, key):
        self.traces += 1
        x, effort = self.move(state["x"], action), state["effort"] + action[0] ** 2
        return tg.Transition({"x": x, "effort": effort}, 1, x[0] >= 2, {"effort": effort})

    def move(self, x, action):
        return x + action

    def observe(self, state):
        return state["x"]

    def mpc(self):
        problem = tg.Problem(
            horizon=1,
            state_dim=1,
            control_dim=1,
            dynamics=tg.discrete(lambda x, u, p, t: x + u),
            cost=lambda x, u, p, t: (u[0] - 0.75) ** 2,
        )
        return tg.Mpc(problem)


class HostCounter(Counter):
    """The same, with its physics in NumPy."""

    differentiable = False

    def __init__(self):
        super().__init__()
        self.batches = []

    def move(self, x, action):
        return tg.on_host(self.move_all, x, x, action)

    def move_all(self, x, action):
        self.batches.append(x.shape)
        return np.add(x, action)


class Integrator(tg.Task):
    """x+ = x + u. Its MPC minimises the sum of q x+^2 + u^2, with |u| <= limit and x+ <= wall.

    With q = 1 and no active bound, u = -x/2 for one stage, and (-0.6, -0.2) x for two.
    """

    episode_steps = 4
    evaluation_episodes = 4
    reset_options = {"state": (1,)}  # noqa: RUF012
    training = {"apg": {"steps": 6, "batch": 4, "learning_rate": 0.1}}  # noqa: RUF012

    def __init__(self, limit: float = 1.0, dtype: str = "float64"):
        self.limit = limit
        self.observation_space = Box(-np.inf, np.inf, (1,), np.float64)
        self.action_space = Box(np.array([-limit], dtype), np.array([limit], dtype), dtype=dtype)

    def reset(self, key, options):
        return options.get("state", jax.random.uniform(key, (1,), minval=-1.0))

    def step(self, state, action, key):
        x = state + action
        return tg.Transition(x, -(5 * x @ x + action @ action))

    def mpc(self, horizon: int = 2):
        problem = tg.Problem(
            horizon=horizon,
            state_dim=1,
            control_dim=1,
            dynamics=tg.discrete(lambda x, u, p, t: x + u),
            cost=lambda x, u, p, t: p["q"] * (x + u) @ (x + u) + u @ u,
            constraints=[
                tg.control_bounds(-self.limit, self.limit),
                tg.state_bounds(-np.inf, lambda p, t: p["wall"]),
            ],
        )
        mpc = tg.Mpc(problem, {"q": tg.Weight(1.0), "wall": tg.Weight(2.0, 1.0, 3.0, unit=0.5)})
        mpc.presets = {"eager": {"q": 3.0}}
        return mpc


class Geared(Integrator):
    """x+ = x + gain u + drift, which its MPC can learn: as two weights, or as a network."""

    gain, drift = 1.0, np.zeros(1)
    plant_parameters = {"gain": tg.PlantParameter(above=0), "drift": tg.PlantParameter()}  # noqa: RUF012

    def step(self, state, action, key):
        x = state + self.gain * action + self.drift
        return tg.Transition(x, -x @ x, info={"size": jnp.abs(x[0])})

    def mpc(self, network: bool = False):
        """One stage, which cancels x if its model is right."""

        def model(x, u, p, t):
            if network:
                return x + self.gain * u + jnp.append(u, 1.0) @ p["residual"]["kernel"]
            return x + p["gain"] * u + p["drift"]

        problem = tg.Problem(
            horizon=1,
            state_dim=1,
            control_dim=1,
            dynamics=tg.discrete(model),
            cost=lambda x, u, p, t: 1e-6 * u @ u,
            terminal_cost=lambda x, u, p, t: x @ x + u @ u,
        )
        if network:
            return tg.Mpc(problem, {"residual": tg.Network({"kernel": np.zeros((2, 1))})})
        drift = tg.Weight(self.drift, -1.0, 1.0, unit=0.5, model=True)
        return tg.Mpc(problem, {"gain": tg.Weight(self.gain, 0.2, 5.0, model=True), "drift": drift})
