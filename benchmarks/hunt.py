"""Hunts for a false status or a wrong gradient among the problems of problems/nasty.py."""

import argparse
import functools
from collections import Counter
from typing import Any, NamedTuple

import casadi
import jax
import jax.numpy as jnp
import numpy as np
from peers import second_opinion
from problems.nasty import KINDS, Family, Numbers, draw

import turbompc_gym as tg

TOLERANCE = tg.Options().tolerance
STEPS = np.array([0.0, 1e-3, -1e-3, 3e-3, -3e-3])  # of the central differences
BATCH = 25
FAULTS = ("false SOLVED", "false INFEASIBLE", "wrong gradient")
COLUMNS = ("problems", "solved", "IPOPT", "infeasible", "gradients judged", *FAULTS)


class Result(NamedTuple):
    """Of one problem, at each of the `STEPS` along its direction."""

    plan: tg.Solution
    loss: np.ndarray
    forward: np.ndarray
    reverse: np.ndarray


class Rival(NamedTuple):
    cost: float
    violations: np.ndarray  # of the dynamics, then of each stage's general rows


def as_problem(family: Family) -> tg.Problem:
    def of_jax(function: Any) -> Any:
        return lambda x, u, p, t: function(jnp, x, u, p)

    def table(name: str) -> Any:
        return lambda p, t: p[name][t]

    constraints = [
        tg.control_bounds(lambda p, t: p["u_lower"], lambda p, t: p["u_upper"]),
        tg.state_bounds(table("x_lower"), table("x_upper")),
        tg.Constraint(
            of_jax(family.rows),
            table("row_lower"),
            table("row_upper"),
            lambda p, t: p["slack_weight"],
        ),
    ]
    sizes = family.horizon, family.states, family.controls
    functions = tg.discrete(of_jax(family.advance)), of_jax(family.cost), of_jax(family.final)
    return tg.Problem(*sizes, *functions, constraints=constraints)


def moved(p: Numbers, direction: Numbers, step: Any) -> Numbers:
    return p | {name: p[name] + step * way for name, way in direction.items()}


def loss_of(states: Any, controls: Any) -> jax.Array:
    entries = jnp.concatenate([states[1:], controls[:-1]], axis=1).ravel()
    return jnp.cos(np.arange(len(entries))) @ entries


@functools.cache
def our_solver(family: Family, options: tg.Options) -> Any:
    problem = as_problem(family)

    def at_step(p: Numbers, direction: Numbers, step: jax.Array) -> Result:
        def loss(step: jax.Array) -> tuple[jax.Array, tg.Solution]:
            numbers = moved(p, direction, step)
            plan = tg.solve(problem, numbers["x0"], numbers, options=options)
            return loss_of(plan.states, plan.controls), plan

        value, along, plan = jax.linearize(loss, step, has_aux=True)
        return Result(plan, value, along(1.0), jax.linear_transpose(along, step)(1.0)[0])

    return jax.jit(jax.vmap(lambda *drawn: jax.vmap(functools.partial(at_step, *drawn))(STEPS)))


class Judge:
    """The family in CasADi. Its rows are the dynamics, then each stage's as in `as_problem`."""

    def __init__(self, family: Family, example: Numbers) -> None:
        self._family, n = family, family.states
        self._names = [name for name in example if not name.endswith(("_lower", "_upper"))]
        p = {name: _symbols(example[name].shape) for name in self._names}
        z = _symbols((family.horizon + 1, n + family.controls))

        def functions(z: np.ndarray) -> tuple[Any, np.ndarray, np.ndarray]:
            stages = [(np, stage[:n], stage[n:], p) for stage in z]
            cost = sum(family.cost(*stage) for stage in stages[:-1]) + family.final(*stages[-1])
            defects = np.array([family.advance(*stage) for stage in stages[:-1]]) - z[1:, :n]
            return cost, defects, np.array([family.rows(*stage) for stage in stages])

        cost, defects, general = functions(z)
        program = {"x": _column(z), "p": _column(*p.values()), "f": cost}
        rows = _column(defects, np.hstack([z[:, n:], z[:, :n], general]))
        self._linearise = second_opinion.linearising(program | {"g": rows})

        # For IPOPT the first state is a parameter, since it may be a singular point.
        cost, defects, general = functions(
            np.hstack([_from_stage_one(z[:, :n], p["x0"]), z[:, n:]])
        )
        slacks, weights = _symbols(general.shape), _symbols(general.shape[1:])
        program = {
            "x": _column(z, slacks),
            "p": _column(*p.values(), weights),
            "f": cost + (weights * slacks**2).sum() / 2,
            "g": _column(defects, general - slacks),
        }
        # With its default, IPOPT lowers a steep cost by leaving the bounds.
        strict = {"bound_relax_factor": 0.0, "max_iter": 500}
        self._ipopt = second_opinion.ipopt(
            program, TOLERANCE, ipopt=strict, inputs_check=False, calc_lam_p=False
        )

    def linearised(self, p: Numbers, plan: tg.Solution) -> second_opinion.Linearisation:
        def rows(dynamics: float, *parts: Any) -> np.ndarray:
            stages = np.hstack([np.ones((len(plan.states), 1)) * part for part in parts])
            return np.r_[np.full(plan.costates.size, dynamics), stages.ravel()]

        lower, upper = (
            rows(0.0, p[f"u_{side}"], _from_stage_one(p[f"x_{side}"], none), p[f"row_{side}"])
            for side, none in (("lower", -np.inf), ("upper", np.inf))
        )
        softness = rows(0.0, np.zeros(len(p["trim"]) + len(p["x0"])), 1 / p["slack_weight"])
        z = np.hstack([plan.states, plan.controls]).ravel()
        y = np.r_[plan.costates.ravel(), plan.multipliers.ravel()]
        return second_opinion.linearised(
            self._linearise, z, len(p["x0"]), y, self._numbers(p), lower, upper, softness
        )

    def polished_loss(self, p: Numbers, plan: tg.Solution) -> float:
        """The loss at the exact solution beside the plan, or NaN if Newton's method finds none."""
        at, states = self.linearised(p, plan), len(p["x0"])
        for _ in range(8):
            try:
                z, y = second_opinion.newton_step(at)
            except np.linalg.LinAlgError:
                break
            if np.abs(z - at.z).max() <= 1e-10 * max(np.abs(z).max(), 1.0):
                return float(loss_of(*np.hsplit(z.reshape(len(plan.states), -1), [states])))
            limits = at.lower, at.upper, at.softness
            at = second_opinion.linearised(self._linearise, z, states, y, self._numbers(p), *limits)
        return np.nan

    def solve(self, p: Numbers) -> Rival | None:
        """IPOPT's result from our cold start, if it succeeds."""
        nodes, soft = self._family.horizon + 1, np.isfinite(p["slack_weight"])

        def variables(states: Any, controls: Any, slacks: Any) -> np.ndarray:
            stages = np.hstack([_from_stage_one(states, p["x0"]), np.tile(controls, (nodes, 1))])
            return np.r_[stages.ravel(), np.tile(np.where(soft, slacks, 0.0), nodes)]

        defects = np.zeros(self._family.horizon * len(p["x0"]))
        # IPOPT cannot start from a singular point, so its guess is a little off.
        guess = variables(
            np.tile(p["x0"], (nodes, 1)) + 0.01, np.clip(0, p["u_lower"], p["u_upper"]), 0
        )
        lower, upper = (np.r_[defects, p[name].ravel()] for name in ("row_lower", "row_upper"))
        answer = self._ipopt(
            x0=guess,
            p=np.r_[self._numbers(p), np.where(soft, p["slack_weight"], 0.0)],
            lbx=variables(p["x_lower"], p["u_lower"], -np.inf),
            ubx=variables(p["x_upper"], p["u_upper"], np.inf),
            lbg=lower,
            ubg=upper,
        )
        if self._ipopt.stats()["return_status"] != "Solve_Succeeded":
            return None
        values = answer["g"].full().ravel()
        return Rival(float(answer["f"]), np.abs(values - np.clip(values, lower, upper)))

    def _numbers(self, p: Numbers) -> np.ndarray:
        return np.concatenate([p[name].ravel() for name in self._names])


def _symbols(shape: tuple[int, ...]) -> np.ndarray:
    array = np.empty(shape, object)
    for index in np.ndindex(shape):
        array[index] = casadi.SX.sym("s")
    return array


def _column(*arrays: np.ndarray) -> casadi.SX:
    return casadi.vertcat(*(entry for array in arrays for entry in array.flat))


def _from_stage_one(table: np.ndarray, first: Any) -> np.ndarray:
    return np.vstack([np.broadcast_to(first, table.shape[1:]), table[1:]])


def doubt_of_solved(
    family: Family, at: second_opinion.Linearisation, plan: tg.Solution, rival: Rival | None
) -> str | None:
    if not (error := second_opinion.kkt_error(at)) <= TOLERANCE:
        return f"its KKT error is {error:.3g}"
    if not family.convex:
        curvature = second_opinion.least_curvature(at, TOLERANCE)
        return f"its curvature is {curvature:.3g}" if curvature < -1e-4 else None
    if rival is None:
        return None
    # Either plan may be off a row by the tolerance, which is worth that times its multiplier.
    off = np.abs(at.values - np.select([at.y > 0, at.y < 0], [at.upper, at.lower], at.values))
    prices = np.abs(np.r_[plan.costates.ravel(), plan.multipliers[:, -family.row_count :].ravel()])
    allowed = np.abs(at.y) @ np.where(at.softness == 0, off, 0) + prices @ rival.violations
    if plan.cost > rival.cost + allowed + TOLERANCE * max(abs(plan.cost), 1e-3):
        return f"it costs {plan.cost:.9g}, and IPOPT's plan {rival.cost:.9g}"
    return None


def central_difference(result: Result) -> tuple[float, float] | None:
    """The slope and its error, unless the active set changes or the differences disagree."""
    active = np.sign(result.plan.multipliers)
    if np.any(result.plan.status != tg.Status.SOLVED) or np.any(active != active[0]):
        return None
    slopes = (result.loss[1:] - result.loss[0]) / STEPS[1:]
    short, long = slopes[:2].mean(), slopes[2:].mean()
    size = max(abs(short), 1.0)
    smooth = abs(short - long) <= 1e-4 * size and np.ptp(slopes) <= 0.05 * size
    return (short, 1e-3 * size) if smooth else None


def doubt_of_gradient(judge: Judge, p: Numbers, direction: Numbers, result: Result) -> str | None:
    """Plans that only meet the tolerance can bend their differences. So where those disagree with
    the gradient, differences between exact solutions decide, if there are any."""
    ours = np.array([result.forward[0], result.reverse[0]])

    def doubt(slope: float, error: float) -> str | None:
        agrees = np.all(np.abs(ours - slope) <= error)
        return None if agrees else f"{ours[0]:.6g} and {ours[1]:.6g}, for {slope:.6g}"

    if not (first := doubt(*central_difference(result))):
        return None
    plans = [jax.tree.map(lambda leaf, i=i: leaf[i], result.plan) for i in range(len(STEPS))]
    losses = [judge.polished_loss(moved(p, direction, STEPS[i]), x) for i, x in enumerate(plans)]
    short, long = ((losses[i] - losses[i + 1]) / (2 * STEPS[i]) for i in (1, 3))
    # Richardson's extrapolation: the error of a central difference goes with its step squared.
    slope = short + (short - long) / ((STEPS[3] / STEPS[1]) ** 2 - 1)
    return doubt(slope, 1e-3 * max(abs(slope), 1.0)) if np.isfinite(slope) else first


def hunt(name: str, seeds: range, options: tg.Options) -> tuple[Counter[str], list[str]]:
    """The counts of the `COLUMNS`, and a line for each fault."""
    kind, counts, faults = KINDS[name], Counter[str](), []
    judge = Judge(kind.family, draw(name, 0)[0])
    for first in seeds[::BATCH]:
        drawn = [draw(name, seed) for seed in range(first, first + BATCH)]
        batch = jax.tree.map(lambda *each: np.stack(each), *drawn)
        results = jax.device_get(our_solver(kind.family, options)(*batch))
        for lane, (p, direction) in enumerate(drawn[: seeds.stop - first]):
            result = jax.tree.map(lambda leaf, lane=lane: leaf[lane], results)
            found = verdicts(name, judge, p, direction, result)
            counts.update(column for column, verdict in found.items() if verdict)
            where = f"{name}, seed {first + lane}"
            faults += [f"{where}: {fault}: {found[fault]}" for fault in FAULTS if found.get(fault)]
    return counts, faults


def verdicts(
    name: str, judge: Judge, p: Numbers, direction: Numbers, result: Result
) -> dict[str, Any]:
    kind, plan = KINDS[name], jax.tree.map(lambda leaf: leaf[0], result.plan)
    rival = judge.solve(p)
    solved, infeasible = plan.status == tg.Status.SOLVED, plan.status == tg.Status.INFEASIBLE
    found = {"problems": True, "solved": solved, "IPOPT": rival, "infeasible": infeasible}
    if solved:
        found["false SOLVED"] = doubt_of_solved(kind.family, judge.linearised(p, plan), plan, rival)
    if infeasible and kind.feasible and kind.family.convex:
        found["false INFEASIBLE"] = "it was built around a feasible plan"
    if central_difference(result):
        found["gradients judged"] = True
        found["wrong gradient"] = doubt_of_gradient(judge, p, direction, result)
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=300, help="problems of each kind")
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--backend", default="auto")
    parser.add_argument("names", nargs="*", help="parts of the kinds' names; by default all")
    arguments = parser.parse_args()
    seeds = range(arguments.first_seed, arguments.first_seed + arguments.count)
    print(f"| Kind | {' | '.join(COLUMNS)} |\n{'|---' * (len(COLUMNS) + 1)}|")
    totals, faults = Counter[str](), []
    for name in KINDS:
        if not arguments.names or any(part in name for part in arguments.names):
            counts, found = hunt(name, seeds, tg.Options(backend=arguments.backend))
            print(f"| {name} | {' | '.join(str(counts[c]) for c in COLUMNS)} |", flush=True)
            totals, faults = totals + counts, faults + found
    print(f"| all | {' | '.join(str(totals[column]) for column in COLUMNS)} |")
    if faults:
        raise SystemExit("\n".join(faults))


if __name__ == "__main__":
    main()
