"""Classic problems from perturbed starts, with default options, beside IPOPT.

CasADi, not our solver, measures the KKT error of each plan that claims to be solved.
"""

import argparse
import time
from typing import NamedTuple

import jax
import numpy as np
from peers import second_opinion
from problems.classic import CLASSICS
from problems.transcription import Transcription

import turbompc_gym as tg

TOLERANCE = tg.Options().tolerance


class Results(NamedTuple):
    solved: np.ndarray
    cost: np.ndarray
    seconds: float  # for one solve, on average


def run_ours(grid: Transcription, starts: np.ndarray) -> tuple[Results, tg.Solution]:
    problem = grid.problem()
    guesses = jax.tree.map(lambda *each: np.stack(each), *map(grid.guess, starts))
    solve = jax.jit(jax.vmap(lambda x0, guess: tg.solve(problem, x0, guess=guess)))
    compiled = solve.lower(starts, guesses).compile()
    began = time.process_time()
    plans = jax.device_get(compiled(starts, guesses))
    seconds = (time.process_time() - began) / len(starts)
    return Results(plans.status == tg.Status.SOLVED, plans.cost, seconds), plans


def run_ipopt(grid: Transcription, starts: np.ndarray) -> Results:
    program, lower, upper = grid.program()
    bounded = np.flatnonzero(np.isfinite(lower) | np.isfinite(upper))
    rows, lower, upper = program["g"][bounded.tolist()], lower[bounded], upper[bounded]
    # Rows on one variable become that variable's bounds, which IPOPT handles best.
    ipopt = second_opinion.ipopt(program | {"g": rows}, TOLERANCE, detect_simple_bounds=True)
    solved, costs, began = [], [], time.process_time()
    for x0 in starts:
        guess = np.hstack(grid.guess(x0)).ravel()
        reach = np.where(np.arange(len(guess)) < grid.n, 0.0, np.inf)
        answer = ipopt(x0=guess, lbx=guess - reach, ubx=guess + reach, lbg=lower, ubg=upper)
        solved.append(ipopt.stats()["return_status"] == "Solve_Succeeded")
        costs.append(float(answer["f"]))
    return Results(np.array(solved), np.array(costs), (time.process_time() - began) / len(starts))


def kkt_errors(grid: Transcription, plans: tg.Solution) -> np.ndarray:
    program, lower, upper = grid.program()
    function, errors = second_opinion.linearising(program), []
    for states, controls, costates, multipliers in zip(
        plans.states, plans.controls, plans.costates, plans.multipliers, strict=True
    ):
        z, y = np.hstack([states, controls]).ravel(), np.r_[costates.ravel(), multipliers.ravel()]
        at = second_opinion.linearised(function, z, grid.n, y, [], lower, upper)
        errors.append(second_opinion.kkt_error(at))
    return np.array(errors)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--starts", type=int, default=20)
    parser.add_argument("names", nargs="*", help="parts of the problems' names; by default all")
    arguments = parser.parse_args()
    print("| Problem | Solved | IPOPT | Median cost | IPOPT | Lower / higher | ms | IPOPT |")
    print("|---|---|---|---|---|---|---|---|")
    totals, worst = np.zeros(3, int), 0.0
    for name, classic in CLASSICS.items():
        if arguments.names and not any(part in name for part in arguments.names):
            continue
        grid = Transcription(classic)
        starts = grid.starts(arguments.starts)
        (ours, plans), theirs = run_ours(grid, starts), run_ipopt(grid, starts)
        worst = np.max(kkt_errors(grid, plans)[ours.solved], initial=worst)
        totals += ours.solved.sum(), theirs.solved.sum(), (theirs.solved & ~ours.solved).sum()
        both = ours.solved & theirs.solved
        excess = ((ours.cost - theirs.cost) / np.abs(theirs.cost))[both]
        medians = [np.median(r.cost[both]) if both.any() else np.nan for r in (ours, theirs)]
        print(
            f"| {name} | {ours.solved.sum()} | {theirs.solved.sum()} | {medians[0]:.6g} | "
            f"{medians[1]:.6g} | {np.sum(excess < -1e-3)} / {np.sum(excess > 1e-3)} | "
            f"{1e3 * ours.seconds:.1f} | {1e3 * theirs.seconds:.0f} |",
            flush=True,
        )
    print("Solved: {} by us, {} by IPOPT, {} by IPOPT alone.".format(*totals))
    print(f"The largest KKT error of a solved plan is {worst:.3g}; the tolerance is {TOLERANCE:g}.")
    if not worst <= TOLERANCE:
        raise SystemExit("a plan claims to be solved, and is not")


if __name__ == "__main__":
    main()
