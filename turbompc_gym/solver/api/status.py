"""A solution in words."""

import jax
import numpy as np

from .solution import Solution, Stall, Status, Trace

_LANES_SHOWN = 3
_ADVICE = {
    Status.MAX_ITERATIONS: (
        "a larger max_iterations or max_qp_iterations, a better guess, or state_scale and "
        "control_scale; Options(trace=True) shows each iteration"
    ),
    Status.INFEASIBLE: (
        "a slack_weight on that constraint, wider bounds, a longer horizon, leaving out the stages "
        "that x0 already decides, or, if the problem is not convex, another guess"
    ),
    Status.NON_FINITE: (
        "checking x0, u0 and params for NaN, and the functions for a square root, norm, logarithm "
        "or division at zero; a guess inside their domain helps"
    ),
}
_STALLS = {
    Stall.SCALES: (
        "probably because of the scales: the variables reach {size:.2g}",
        "state_scale and control_scale near the sizes that they reach, weights that are closer "
        "together, or a better guess",
    ),
    Stall.KINK: (
        "probably at a kink of {rough}",
        "a smooth function in place of abs, max or a norm at zero; or, if there is no kink at "
        "this plan, state_scale and control_scale",
    ),
    Stall.NOT_FINITE: (
        "because each longer step makes a function or its slope NaN or infinite",
        "state_bounds or control_bounds that keep the functions inside their domain",
    ),
    Stall.SADDLE: (
        "at a saddle point: a nearby plan may cost less, but no solve from there converged",
        "a guess that breaks the problem's symmetry, or bounds if the cost has no minimum",
    ),
}


def summarise(solution: Solution) -> str:
    if isinstance(solution.status, jax.core.Tracer):
        raise TypeError("summary() needs numbers: call it outside jit, vmap and grad")
    solution = jax.device_get(solution)
    status = np.asarray(solution.status)
    if status.ndim == 0:
        return _one_lane(solution)
    counts = (f"{np.sum(status == kind)} {kind.name}" for kind in Status if np.any(status == kind))
    lines = [f"{status.size} lanes: {', '.join(counts)}."]
    failed = np.argwhere(status != Status.SOLVED)
    for index in map(tuple, failed[:_LANES_SHOWN].tolist()):
        lane = jax.tree.map(lambda leaf, index=index: leaf[index], solution)
        lines.append(f"Lane {', '.join(map(str, index))}: {_one_lane(lane)}")
    if len(failed) > _LANES_SHOWN:
        lines.append(f"And {len(failed) - _LANES_SHOWN} more unsolved lanes.")
    return "\n".join(lines)


def _one_lane(solution: Solution) -> str:
    status, blame = Status(int(solution.status)), solution.blame
    lines = [
        f"{status.name} after {solution.iterations} SQP and {solution.qp_iterations} QP "
        f"iterations: cost {solution.cost:.6g}, primal residual {solution.primal_residual:.2g}, "
        f"dual residual {solution.dual_residual:.2g}."
    ]
    if status != Status.SOLVED:
        where = f"{blame.suspects.names[int(blame.suspect)]} at stage {blame.stage}"
        if np.isnan(blame.violation):
            lines.append(f"Not finite: {where}.")
        elif status == Status.NON_FINITE:
            lines.append("The functions are finite at this plan, but a derivative or step is not.")
        elif blame.violation > 0:
            lines.append(f"Worst constraint: {where}, violated by {blame.violation:.3g}.")
        else:
            lines.append("No constraint is violated.")
        advice = _ADVICE[status]
        if blame.stall != Stall.NONE:
            cause, advice = _STALLS[Stall(int(blame.stall))]
            size = max(np.abs(solution.states).max(), np.abs(solution.controls).max())
            rough = " or ".join(blame.suspects.rough)
            lines.append(f"The solve stalled, {cause.format(size=size, rough=rough)}.")
        lines.append(f"Try {advice}.")
    if solution.trace is not None:
        lines += _table(solution.trace, int(solution.iterations))
    return "\n".join(lines)


def _table(trace: Trace, iterations: int) -> list[str]:
    lines = ["iteration" + "".join(f"{name:>17}" for name in trace._fields)]
    for i in range(iterations):
        lines.append(f"{i + 1:>9}" + "".join(f"{column[i]:>17.6g}" for column in trace))
    return lines
