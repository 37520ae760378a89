"""Lap times from a run. Laps count from where the car starts."""

import numpy as np
from numpy.typing import ArrayLike


def crossing_times(position: ArrayLike, time: ArrayLike, length: float) -> np.ndarray:
    """When the car first reaches its start plus 0, 1, 2, ... laps, between the steps."""
    driven = np.maximum.accumulate(np.asarray(position) - np.asarray(position)[0])
    gains = np.append(True, np.diff(driven) > 0)
    lines = length * np.arange(driven[-1] // length + 1)
    return np.interp(lines, driven[gains], np.asarray(time)[gains])


def lap_metrics(positions: ArrayLike, times: ArrayLike, length: float) -> dict[str, float]:
    """Of a row for each episode. A time that no episode sets is left out."""
    runs = zip(np.asarray(positions), np.asarray(times), strict=True)
    laps = [np.diff(crossing_times(position, time, length)) for position, time in runs]
    first = np.concatenate([own[:1] for own in laps])
    flying = np.concatenate([own[1:] for own in laps])
    metrics: dict[str, float] = {"finishers": len(first)}
    if len(first):
        metrics["mean_first_lap_time"] = float(first.mean())
        metrics["best_lap_time"] = float(np.concatenate(laps).min())
    if len(flying):
        metrics["mean_flying_lap_time"] = float(flying.mean())
    return metrics
