"""The adaptive car's flying laps beside the offline minimum, and what a wrong plant does to it.

python benchmarks/adaptive_laps.py Monza.csv Spa.csv --generated 12
"""

import argparse
import math
from pathlib import Path
from typing import NamedTuple

import numpy as np
from harness import print_table
from problems.circuits import random_circuit

import turbompc_gym as tg
from turbompc_gym.envs.racing.controller import TIME
from turbompc_gym.envs.racing.laps import crossing_times
from turbompc_gym.envs.racing.pace import lap_speeds
from turbompc_gym.train.evaluation import Evaluation

FRICTIONS = np.array([0.7, 1.05, 1.4])
CHANGES = (0.9, 0.8, 0.67)  # of a friction of 1.05
MOMENTS = 8  # of the change, spread over a lap
AFTERMATH = 30.0  # s
OTHER_CARS = {
    "mass": (1700, 2300),
    "front_stiffness": (120e3, 180e3),
    "rear_stiffness": (190e3, 270e3),
}


class Circuit(NamedTuple):
    name: str
    track: Path | np.ndarray

    def task(self, **plant: object) -> tg.Task:
        return tg.make_task("racing", track=self.track, plant=plant)

    def guide_time(self, friction: float) -> float:
        track = self.task().track
        return float(np.sum(track.spacing / lap_speeds(track, friction)))


def drive(task: tg.Task, lanes: int, seconds: float, **options: np.ndarray | float) -> tg.Episode:
    policy, steps = tg.make_policy(task, adaptive=True), math.ceil(seconds / task.dt)
    return Evaluation(policy, lanes, options=options, steps=steps).run()


def lap_rows(circuit: Circuit, offline: bool) -> list[list[object]]:
    task = circuit.task()
    episodes = drive(task, 3, 2.3 * circuit.guide_time(FRICTIONS[0]), friction=FRICTIONS)
    rows = []
    for lane, friction in enumerate(FRICTIONS):
        clock, alive = episodes.states.x[lane, :, TIME], episodes.alive[lane]
        laps = np.diff(crossing_times(episodes.states.position[lane], clock, task.track.length))
        flying = math.nan if len(laps) < 2 else laps[1]
        least, gap = "", ""
        if offline:
            lap = task.minimum_lap(friction)
            solved = lap.status == tg.Status.SOLVED
            least = f"{lap.time:.2f}" if solved else lap.status.name
            gap = f"{100 * (flying / lap.time - 1):.1f}%" if solved else ""
        margin = episodes.info["margin"][lane, alive].min()
        counts = episodes.terminated[lane].sum(), episodes.failed[lane].sum()
        rows.append([circuit.name, friction, f"{flying:.2f}", least, gap, margin, *counts])
    return rows


def surprise_row(circuit: Circuit) -> list[object]:
    """Crashes after a drop of friction at moments spread over a lap, and with other cars."""
    lap = circuit.guide_time(1.05)
    task = circuit.task(friction=1.05, friction_change=(0.1, 1), change_time=(0, 1e4))
    change, moment = np.meshgrid(CHANGES, 15 + lap * np.arange(MOMENTS) / MOMENTS, indexing="ij")
    options = {"friction_change": change.ravel(), "change_time": moment.ravel(), "position": 0.0}
    dropped = drive(task, change.size, moment.max() + AFTERMATH, **options)
    others = drive(circuit.task(friction=(0.7, 1.4), **OTHER_CARS), MOMENTS, 1.2 * lap)
    crashes = dropped.terminated.any(axis=1).reshape(change.shape).sum(axis=1)
    return [circuit.name, *crashes, others.terminated.sum()]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("tracks", nargs="*", type=Path, help="track files")
    parser.add_argument("--generated", type=int, default=0, help="this many random circuits")
    parser.add_argument("--seed", type=int, default=200, help="of the first of those")
    parser.add_argument("--only", choices=["laps", "gaps", "surprises"])
    arguments = parser.parse_args()
    seeds = range(arguments.seed, arguments.seed + arguments.generated)
    circuits = [Circuit(path.stem, path) for path in arguments.tracks]
    circuits += [Circuit(f"seed {seed}", random_circuit(seed)) for seed in seeds]
    if arguments.only != "surprises":
        header = ["circuit", "friction", "flying lap, s", "offline, s", "gap", "least margin, m"]
        rows = (row for c in circuits for row in lap_rows(c, arguments.only != "laps"))
        print_table("Laps", [*header, "crashes", "failed solves"], rows)
    if arguments.only in (None, "surprises"):
        header = ["circuit", *(f"friction times {change}" for change in CHANGES), "other cars"]
        print_table(f"Crashes in {MOMENTS} runs", header, map(surprise_row, circuits))


if __name__ == "__main__":
    main()
