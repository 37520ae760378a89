"""The quadrotor's training beside plain PPO given the same time, and its exported controller.

All are judged on the same 256 fresh plants. PPO is Stable-Baselines3's. It sees its errors from the
reference and what the reference does next, and its action adds to the reference's thrusts.

    python benchmarks/quadrotor.py --seeds 3
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import gymnasium as gym
import jax
import jax.numpy as jnp
import numpy as np
from exported.builds import TARGETS, Build
from gymnasium.spaces import Box
from harness import print_table

import turbompc_gym as tg
from turbompc_gym.envs import Quadrotor
from turbompc_gym.envs.quadrotor import body
from turbompc_gym.envs.quadrotor.task import State

ID = "turbompc_gym/Quadrotor-v0"
PLANTS, PLANT_SEED = 256, 1_000_000
PREVIEW = np.array([0.0, 0.1, 0.2])  # s
THRUST_RANGE = 2.0  # N either way
PPO_LANES = 128
PPO_SETTINGS = {
    "n_steps": 32,
    "batch_size": 1024,
    "n_epochs": 5,
    "gamma": 0.97,
    "learning_rate": 1e-3,
    "policy_kwargs": {"log_std_init": -1.5},
}

Actor = Callable[[np.ndarray], np.ndarray]


class QuadrotorForPpo(Quadrotor):
    def __init__(self) -> None:
        super().__init__()
        self.observation_space = Box(-np.inf, np.inf, (15 + 7 * len(PREVIEW),), np.float64)
        self.action_space = Box(-1.0, 1.0, (4,), np.float64)

    def step(self, state: State, action: jax.Array, key: jax.Array) -> tg.Transition:
        thrusts = self.course.reference(state.time)[body.STATES :] + THRUST_RANGE * action
        return super().step(state, jnp.clip(thrusts, 0, body.MAX_THRUST), key)

    def observe(self, state: State) -> jax.Array:
        """In the body's frame, each about 1 in size."""
        x, ahead = state.x, self.course.reference(state.time + PREVIEW)
        axes, error = body.rotation(x[body.ATTITUDE]), x - ahead[0, : body.STATES]
        inverse = x[body.ATTITUDE] * np.array([1, -1, -1, -1])
        turns = jax.vmap(lambda row: body.product(inverse, row[body.ATTITUDE])[1:])(ahead)
        errors = [
            2 * error[body.POSITION] @ axes,
            error[body.VELOCITY] @ axes,
            error[body.SPIN] / 2,
        ]
        motion = [x[body.VELOCITY] @ axes / 10, axes[2]]
        preview = [4 * turns.ravel(), ahead[:, body.STATES :].ravel() / 2 - 2]
        return jnp.concatenate([*errors, *motion, *preview])


def flown(id: str, actor: Actor) -> list[object]:
    """The tracking error until any crash, the gates missed, and the crashes."""
    env = gym.make_vec(id, PLANTS)
    observations, alive = env.reset(seed=PLANT_SEED)[0], np.ones(PLANTS, bool)
    errors, missed = [], 0
    for _ in range(Quadrotor.episode_steps):
        observations, _, crashed, _, info = env.step(actor(observations))
        errors.extend(info["error"][alive])
        missed += info["missed"][alive].sum()
        alive &= ~crashed
    return [np.sqrt(np.mean(np.square(errors))), missed, np.sum(~alive)]


def mpc_actor(policy: tg.MpcPolicy) -> Actor:
    state = None

    def act(observations: np.ndarray) -> np.ndarray:
        nonlocal state
        actions, state = policy.predict(observations, state)
        return actions

    return act


def exported_actor(policy: tg.MpcPolicy, folder: Path) -> Actor:
    tg.export(policy, folder)
    build = Build(folder, TARGETS["native"], folder)
    lanes = [build.controller(4) for _ in range(PLANTS)]
    return lambda observations: np.array([f(x) for f, x in zip(lanes, observations, strict=True)])


def seconds_to_train(seed: int, folder: Path) -> float:
    """The whole command, with empty caches and its own evaluations."""
    caches = dict.fromkeys(["JAX_COMPILATION_CACHE_DIR", "TURBOMPC_CACHE_DIR"], f"{folder}.cache")
    command = [Path(sys.executable).with_name("turbompc-gym"), "train", "quadrotor"]
    began = time.perf_counter()
    subprocess.run(
        [*command, f"--seed={seed}", f"--out={folder}"],
        env=os.environ | caches,
        capture_output=True,
        check=True,
    )
    return time.perf_counter() - began


def ppo_row(id: str, seed: int, budget: float) -> list[object]:
    """Its clock starts after its imports and compilation."""
    import torch
    from stable_baselines3 import PPO

    from turbompc_gym.integrations.sb3 import Sb3VecEnv

    torch.set_num_threads(1)
    env = Sb3VecEnv(gym.make_vec(id, PPO_LANES))
    agent, spent = PPO("MlpPolicy", env, seed=seed, device="cpu", **PPO_SETTINGS).learn(1), 0.0
    while spent < budget:
        began = time.perf_counter()
        agent.learn(1, reset_num_timesteps=False)
        spent += time.perf_counter() - began
    results = flown(id, lambda seen: agent.predict(seen, deterministic=True)[0])
    return [f"PPO, seed {seed}", spent, agent.num_timesteps, *results]


def rows(seeds: int, scratch: Path) -> Iterator[list[object]]:
    yield ["untrained MPC", 0, 0, *flown(ID, mpc_actor(tg.make_policy("quadrotor")))]
    for_ppo = tg.register_task("quadrotor-for-ppo", QuadrotorForPpo)
    for seed in range(seeds):
        run = scratch / str(seed)
        seconds, policy = seconds_to_train(seed, run), tg.load_policy(run)
        settings = json.loads((run / "config.json").read_text())["settings"]
        steps = settings["steps"] * settings["batch"] * settings["rollout_steps"]
        yield [f"trained MPC, seed {seed}", seconds, steps, *flown(ID, mpc_actor(policy))]
        if seed == 0:
            yield ["the same, exported", "", "", *flown(ID, exported_actor(policy, run / "export"))]
        yield ppo_row(for_ppo, seed, seconds)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seeds", type=int, default=3)
    arguments = parser.parse_args()
    header = ["controller", "seconds", "steps", "RMS error, m", "gates missed", "crashes"]
    with tempfile.TemporaryDirectory() as scratch:
        table = rows(arguments.seeds, Path(scratch))
        print_table(f"On {PLANTS} fresh plants", header, table)


if __name__ == "__main__":
    main()
