"""What each rule of SQP is worth: how many problems are solved with that one switched off.

The problems are the tuning ones of robustness.py, and the nonlinear kinds of problems/nasty.py. A
rule is switched off by a value of its constant at which it never applies. The native SQP has
its constants compiled in, so this runs the loop in JAX.
"""

import argparse
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from statistics import geometric_mean
from unittest import mock

import jax
import numpy as np
from judges.nasty import as_problem
from problems import nasty
from problems.classic import CLASSICS
from problems.literature import LITERATURE
from problems.transcription import Transcription
from robustness import run_ours

import turbompc_gym as tg
from turbompc_gym.solver.nlp import constants, forward

GENERATED = 500  # of each kind
NEVER = 1e100
# For each rule: a group of solver/nlp/constants.py, and the values that switch the rule off.
RULES: dict[str, tuple[str, dict[str, float]]] = {
    "none": ("FUNNEL", {}),
    "a narrow first funnel": ("FUNNEL", {"first_width": 15.0}),
    "the switching condition": ("FUNNEL", {"switching": 0.0}),
    "accepting a lower Lagrangian": ("FUNNEL", {"lagrangian_share": NEVER}),
    "accepting a halved KKT error": ("FUNNEL", {"error_share": 0.0}),
    "the bound on a step": ("STEP", {"first_radius": NEVER}),
    "regularising after a short step": ("STEP", {"short": 0.0}),
    "regularising a linear cost's start": ("REGULARISATION", {"first": 0.0}),
    "centring the controls": ("CENTRING", {"first": 0.0}),
    "restoring after a blocked step": ("RESTORATION", {"blocked": -1.0}),
    "a control's scale from its bounds": ("SCALE", {"loosest_bound": 1.0}),
    "the cost's Hessian at first": ("HESSIAN", {"nearly_solved": NEVER}),
}


@contextmanager
def switched_off(rule: str) -> Iterator[None]:
    group, values = RULES[rule]
    rules = getattr(constants, group)
    solver = [module for name, module in sys.modules.items() if name.startswith("turbompc_gym")]
    with ExitStack() as patches:
        patches.enter_context(mock.patch.object(forward, "why_not_whole", lambda *_: "patched"))
        for module in solver:
            if vars(module).get(group) is rules:
                patches.enter_context(mock.patch.object(module, group, rules._replace(**values)))
        jax.clear_caches()
        patches.callback(jax.clear_caches)
        yield


def published(count: int) -> list[tg.Solution]:
    grids = map(Transcription, (CLASSICS | LITERATURE).values())
    return [run_ours(grid, grid.starts(count))[1] for grid in grids]


def generated() -> list[tg.Solution]:
    plans = []
    for family in {kind.family for kind in nasty.KINDS.values()} - {nasty.LINEAR, nasty.LONG}:
        problem = as_problem(family)
        solve = jax.jit(jax.vmap(lambda p, problem=problem: tg.solve(problem, p["x0"], p)))
        for name in (name for name, kind in nasty.KINDS.items() if kind.family is family):
            drawn = [nasty.draw(name, seed)[0] for seed in range(GENERATED)]
            plans.append(solve(jax.tree.map(lambda *each: np.stack(each), *drawn)))
    return plans


def cells(plans: list[tg.Solution]) -> str:
    """The number solved, and the geometric mean over the problems of their mean iterations."""
    solved = sum(int(np.sum(each.status == tg.Status.SOLVED)) for each in plans)
    return f"{solved} | {geometric_mean(float(np.mean(each.iterations)) for each in plans):.1f}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--starts", type=int, default=20)
    parser.add_argument("names", nargs="*", help="parts of the rules' names; by default all")
    arguments = parser.parse_args()
    if arguments.starts < 1:
        parser.error("--starts must be at least 1")
    for part in arguments.names:
        if not any(part in rule for rule in RULES):
            parser.error(f"no rule's name has {part!r}; they are: {', '.join(RULES)}")
    print(
        "| Switched off | Published | Iterations | Generated | Iterations |\n|---|---|---|---|---|"
    )
    for rule in RULES:
        if any(part in rule for part in arguments.names or [""]):
            with switched_off(rule):
                row = rule, cells(published(arguments.starts)), cells(generated())
            print(f"| {' | '.join(row)} |", flush=True)


if __name__ == "__main__":
    main()
