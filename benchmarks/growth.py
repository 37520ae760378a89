"""How the time of a kicked closed loop changes with a gradient, its size, and the cores."""

import dataclasses
import os
from collections.abc import Sequence
from functools import cache, partial
from typing import Any

import jax
import jax.numpy as jnp
from closed_loops import BATCH, HEADLINE
from harness import pinned, pinned_process, print_table
from problems.kicked import CONVERGED, LOOPS, MODES, Loop, batched, check_solved
from turns import Run, in_turns, timed

FACTOR = 10


def forward(loop: Loop, batch: int, mode: str = CONVERGED) -> tuple[Run, float]:
    """The run of a batch, whose time is that of the whole call, and its iterations."""
    run, arguments = batched(loop, mode), (jax.device_put(loop.params), loop.lanes(batch))
    check_solved(record := run(*arguments), mode)
    return timed(lambda: run(*arguments), 1), float(record.iterations.mean())


def with_gradient(loop: Loop, batch: int, mode: str) -> Run:
    """Of the sum of the squared states, in the MPC's parameters. The plant keeps its own."""
    run, arguments = batched(loop, mode), (jax.device_put(loop.params), loop.lanes(batch))
    gradient = jax.jit(jax.grad(lambda *arguments: jnp.sum(run(*arguments).states ** 2)))
    slopes = jnp.concatenate([leaf.ravel() for leaf in jax.tree.leaves(gradient(*arguments))])
    if not (jnp.isfinite(slopes).all() and slopes.any()):
        raise RuntimeError(f"the closed loop's gradient is {slopes}")
    return timed(lambda: gradient(*arguments), 1)


def gradient_row(name: str, mode: str = CONVERGED, batch: int = BATCH) -> list[Any]:
    loop = LOOPS[name]()
    runs = {"without": forward(loop, batch, mode)[0], "with": with_gradient(loop, batch, mode)}
    without, with_it = in_turns(runs).values()
    return [name, mode, without / 1e3, with_it / 1e3, with_it / without]


def size_row(name: str, batch: int = BATCH) -> list[Any]:
    loop = LOOPS[name]()
    problem = dataclasses.replace(loop.problem, horizon=FACTOR * loop.problem.horizon)
    cases = {
        "nominal": forward(loop, batch),
        "horizon": forward(dataclasses.replace(loop, problem=problem), batch),
        "batch": forward(loop, FACTOR * batch),
    }
    times = in_turns({case: run for case, (run, _) in cases.items()})
    ratios = [times[case] / times["nominal"] for case in ("horizon", "batch")]
    iterations = ", ".join(f"{count:.1f}" for _, count in cases.values())
    return [name, times["nominal"] / 1e3, *ratios, iterations]


@cache
def _compiled(name: str, batch: int) -> Run:
    return forward(LOOPS[name](), batch)[0]


def milliseconds(name: str, batch: int) -> float:
    return _compiled(name, batch)() / 1e3


def cores_row(name: str, batch: int = BATCH) -> list[Any]:
    """Thread pools are sized as a process starts, so two processes take turns."""
    with pinned_process(1) as on_one, pinned_process(2) as on_two:
        runs = {
            "one": partial(on_one, milliseconds, name, batch),
            "two": partial(on_two, milliseconds, name, batch),
        }
        for run in runs.values():
            run()
        one, two = in_turns(runs).values()
    return [name, one, two, one / two]


def report_gradient(names: Sequence[str] = HEADLINE) -> None:
    header = ["Problem", "Mode", "Without, ms", "With, ms", "With / without"]
    title = f"A closed loop of batch {BATCH}, and its gradient"
    print_table(title, header, [pinned(gradient_row, x, mode) for x in names for mode in MODES])


def report_size(names: Sequence[str] = ("quadrotor",)) -> None:
    header = ["Problem", "Nominal, ms", f"{FACTOR} x horizon", f"{FACTOR} x batch", "Iterations"]
    title = f"A converged closed loop of batch {BATCH}: its time at a larger size, over the nominal"
    print_table(title, header, [pinned(size_row, name) for name in names])


def report_cores(names: Sequence[str] = HEADLINE) -> None:
    if len(os.sched_getaffinity(0)) < 2:
        print("\nTwo cores against one: this process may use only one.")
        return
    rows = [cores_row(name) for name in names]
    header = ["Problem", "One core, ms", "Two cores, ms", "Times as fast"]
    print_table(f"A converged closed loop of batch {BATCH}, on two cores", header, rows)
