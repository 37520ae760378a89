"""The size of each task's exported controller, and the time of one of its steps."""

import shutil
import tempfile
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np
from exported.builds import TARGETS, Build
from exported.episodes import record
from harness import pinned, print_table

import turbompc_gym as tg
from turbompc_gym.envs.registry import TASKS

STEPS = 2000
REPLAYS = 5


def measure(name: str, scratch: Path) -> list[Any]:
    """A step's time is its median over the replays, which leaves interruptions out."""
    env = gym.make(TASKS[name].id)
    policy, folder = tg.make_policy(env), scratch / name
    tg.export(policy, folder)
    episodes, build = record(env, policy, STEPS), Build(folder, TARGETS["native"], scratch)
    replays = [build.replay(episodes.observations, episodes.starts) for _ in range(REPLAYS)]
    times = 1e6 * np.median([steps.seconds for steps in replays], axis=0)
    gap = np.abs(replays[0].actions - episodes.actions).max()
    row = [name, np.median(times), times.max(), f"{gap:.0e}"]
    row += [build.code_bytes() / 1024, build.workspace_bytes() / 1024]
    if not shutil.which("qemu-system-arm") or not shutil.which("arm-none-eabi-g++"):
        return [*row, *["no tools"] * 3]
    build = Build(folder, TARGETS["cortex-m7"], scratch)
    stack = int(build.replay(episodes.observations[:20]).printed)
    return [*row, build.code_bytes() / 1024, build.workspace_bytes() / 1024, stack / 1024]


def report() -> None:
    with tempfile.TemporaryDirectory() as scratch:
        rows = [pinned(measure, name, Path(scratch)) for name in TASKS]
    header = ["Task", "Median", "Worst", "Largest difference", "Code", "Workspace"]
    header += ["Code, M7", "Workspace, M7", "Stack, M7"]
    print_table(f"Exports: microseconds a step over at least {STEPS:,}, and KiB", header, rows)
