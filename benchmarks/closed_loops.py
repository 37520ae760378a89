"""Kicked nonlinear closed loops beside acados: microseconds a step of one problem, on one core.

Our time is that of the whole compiled loop, with the plant and the shift. acados' is that of its
solves alone, by its own clock. It has no batch, so one time stands against both of ours.
"""

import argparse
import statistics
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from harness import pinned, print_table
from peers import acados_search
from peers.acados_problems import STATEMENTS
from problems.kicked import LARGEST_GAP, LOOPS, MODES, batched, check_solved, closed_loop, gaps
from turns import Run, in_turns, timed

BATCH = 64
HEADLINE = ("cart-pole", "quadrotor", "chain")
BATCHED, ALONE, ACADOS = "batched", "alone", "acados"


class Comparison(NamedTuple):
    microseconds: dict[str, float]  # by side
    iterations: dict[str, float]
    active: float  # the share of our plans that have an active bound
    changed: float  # and of those whose count of active bounds differs from the last plan's
    settings: str  # acados', or why it has no time
    gap: float | None  # between its states and ours

    def ratio(self, ours: str) -> float | None:
        times = self.microseconds
        return times[ACADOS] / times[ours] if ACADOS in times else None


def compare(name: str, mode: str, batch: int = BATCH, peer: str = "recorded") -> Comparison:
    """Every side runs the same lanes. `peer` is "recorded", "search" or "none"."""
    loop = LOOPS[name]()
    lanes, params = loop.lanes(batch), jax.device_put(loop.params)
    on_host = jax.device_get(lanes)
    each = [jax.tree.map(lambda leaf, i=i: leaf[i], on_host) for i in range(batch)]
    together, alone = batched(loop, mode), jax.jit(closed_loop(loop, mode))
    singles = jax.device_put(each)
    calls = {
        BATCHED: lambda: together(params, lanes),
        ALONE: lambda: [alone(params, lane) for lane in singles],
    }
    record = jax.device_get(calls[BATCHED]())
    one_by_one = jax.tree.map(lambda *parts: np.stack(parts), *calls[ALONE]())
    check_solved(record, mode)
    check_solved(one_by_one, mode)
    if not gaps(one_by_one.states, record.states).max() <= LARGEST_GAP:
        raise RuntimeError(f"our closed loops of {name} differ between a batch and one problem")
    runs: dict[str, Run] = {side: timed(call, record.status.size) for side, call in calls.items()}
    iterations = {BATCHED: record.iterations.mean(), ALONE: one_by_one.iterations.mean()}

    settings, difference = "not run", None
    if peer != "none":
        statement = STATEMENTS[name](loop)
        theirs = [statement.lane(lane) for lane in each]
        settings = "no finalist of the search solves every problem and agrees"
        search = acados_search.Search(statement, mode, theirs, record.states)
        if peer == "search":
            acados_search.record(f"{name}, {mode}", search.finalists())
        if best := search.fastest(acados_search.recorded(f"{name}, {mode}")):
            settings, solver = str(best), search.solver(best)
            _, iterations[ACADOS], states = solver.run(theirs)
            difference = gaps(statement.our_states(states), record.states).max()
            runs[ACADOS] = lambda: solver.run(theirs).microseconds
    shares = np.mean(record.active > 0), np.mean(np.diff(record.active) != 0)
    return Comparison(in_turns(runs), iterations, *shares, settings, difference)


def report(
    names: Sequence[str] = tuple(LOOPS),
    modes: Sequence[str] = MODES,
    batch: int = BATCH,
    peer: str = "recorded",
) -> None:
    results = {
        (name, mode): pinned(compare, name, mode, batch, peer) for name in names for mode in modes
    }
    print_results(results, batch)


def print_results(results: dict[tuple[str, str], Comparison], batch: int) -> None:
    def time(result: Comparison, side: str) -> str:
        if side not in result.microseconds:
            return "none"
        return f"{result.microseconds[side]:,.1f} ({result.iterations[side]:.1f})"

    rows: list[list[Any]] = [
        [
            ", ".join(case),
            *(time(result, side) for side in (ACADOS, ALONE, BATCHED)),
            *(result.ratio(side) or "" for side in (ALONE, BATCHED)),
        ]
        for case, result in results.items()
    ]
    header = ["Problem", "acados", "Ours, one problem", f"Ours, batch {batch}"]
    header += ["acados / one problem", f"acados / batch {batch}"]
    print_table("Kicked closed loops: microseconds a step (SQP iterations)", header, rows)

    leading = {case: x for case, x in results.items() if case[0] in HEADLINE}
    if leading and all(ACADOS in result.microseconds for result in leading.values()):
        names, modes = (", ".join(dict.fromkeys(part)) for part in zip(*leading, strict=True))
        print(f"\nacados / ours, the geometric mean over {names} ({modes}):")
        for side, label in ((BATCHED, f"batch {batch}"), (ALONE, "one problem")):
            ratios = [result.ratio(side) for result in leading.values()]
            print(f"- {label}: {statistics.geometric_mean(ratios):.2f}, least {min(ratios):.2f}")

    rows = [
        [
            ", ".join(case),
            f"{result.active:.0%}",
            f"{result.changed:.0%}",
            "" if result.gap is None else f"{result.gap:.0e}",
            result.settings,
        ]
        for case, result in results.items()
    ]
    header = ["Problem", "Plans on a bound", "Count of bounds changed", "Gap in the states"]
    print_table("The loops, and acados' fastest settings", [*header, "Settings"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", nargs="+", choices=LOOPS, default=list(LOOPS))
    parser.add_argument("--modes", nargs="+", choices=MODES, default=MODES)
    parser.add_argument("--batch", type=int, default=BATCH, help="the number of lanes")
    peer = parser.add_mutually_exclusive_group()
    for flag, value, meaning in (
        ("--ours-only", "none", "leave acados out"),
        ("--search", "search", "search acados' settings anew, and record the finalists"),
    ):
        peer.add_argument(flag, action="store_const", dest="peer", const=value, help=meaning)
    parser.set_defaults(peer="recorded")
    arguments = parser.parse_args()
    if arguments.batch < 1:
        parser.error("--batch must be at least 1")
    report(arguments.problems, arguments.modes, arguments.batch, arguments.peer)


if __name__ == "__main__":
    main()
