"""Times several solvers in turns, so that a slow stretch of the machine slows them all."""

import statistics
import time
from collections.abc import Callable, Mapping
from typing import Any

import jax

TURNS = 5
TURN_SECONDS = 0.3

Run = Callable[[], float]
"""Solves its problems once, and returns the mean microseconds of one solve."""


def in_turns(runs: Mapping[str, Run]) -> dict[str, float]:
    """For each run, the median over the turns of its mean within a turn."""
    turns = [{name: _one_turn(run) for name, run in runs.items()} for _ in range(TURNS)]
    return {name: statistics.median(turn[name] for turn in turns) for name in runs}


def timed(function: Callable[[], Any], solves: int) -> Run:
    """The run of a JAX function that does this many solves."""

    def run() -> float:
        began = time.perf_counter()
        jax.block_until_ready(function())
        return 1e6 * (time.perf_counter() - began) / solves

    return run


def _one_turn(run: Run) -> float:
    end, times = time.perf_counter() + TURN_SECONDS, [run()]
    while time.perf_counter() < end:
        times.append(run())
    return statistics.fmean(times)
