"""Our solver beside its peers, in one run. Each case has a pinned process of its own."""

import argparse
import importlib.util
import itertools
import os
import resource
from functools import partial
from pathlib import Path
from typing import Any

import closed_loops
import exports
import first_results
import growth
import latency
import nonlinear_peers
import stage_functions
from harness import pinned, print_table
from peers.linear import PEERS, TRIAL_LANES, fastest_run, time_mpc_pytorch
from problems.linear import (
    Case,
    StepByStep,
    Timing,
    active_share,
    compile_ours,
    lane_by_lane,
    time_ours,
)
from turns import in_turns

from turbompc_gym.envs.registry import TASKS
from turbompc_gym.solver import describe_backends

BATCHED, CALLED = "ours, batch 64", "ours, one problem, called from Python"
LIMITS = Case(u_max=1.0), Case(u_max=10.0)
SWEEPS = {
    "batch": [Case(batch=batch) for batch in (1, 3, 16, 64, 1024)],
    "horizon": [Case(horizon=horizon) for horizon in (10, 40, 320)],
    "states + controls": [Case(states=2 * m, controls=m) for m in (2, 4, 5, 8, 16, 32)],
}


def nominal(case: Case) -> tuple[dict[str, float], float, float]:
    """Each solver's time on the same problems, the share with an active bound, and the cost."""
    ours = compile_ours(case)
    runs = {
        BATCHED: ours.run,
        f"{BATCHED}, with the gradient": compile_ours(case, gradient=True).run,
        "ours, one problem, in a compiled loop": lane_by_lane(case),
        CALLED: fastest_run(CALLED, [StepByStep(case)], case, ours.costs),
    }
    runs |= {name: fastest_run(name, peer(case), case, ours.costs) for name, peer in PEERS.items()}
    if importlib.util.find_spec("mpc"):
        runs["mpc.pytorch"] = partial(time_mpc_pytorch, case, ours.costs)
    return in_turns(runs), active_share(case), ours.costs.mean()


def linear() -> None:
    cases = (
        Case(u_max=0.02),
        Case(u_max=0.1),
        *LIMITS,
    )  # the first keeps a bound active throughout
    times, shares, costs = zip(*(pinned(nominal, case) for case in cases), strict=True)
    rows: list[list[Any]] = [["QPs with an active bound", *(f"{share:.0%}" for share in shares)]]
    rows += [[name, *(column[name] for column in times)] for name in times[0]]
    for peer, ours in itertools.product(("PIQP", "HPIPM (tuned)"), (BATCHED, CALLED)):
        rows.append([f"{peer} / {ours}", *(column[peer] / column[ours] for column in times)])
    header = ["", *(f"u_max = {case.u_max:g}" for case in cases)]
    print_table("The nominal linear rollout: microseconds a step of one problem", header, rows)
    print(f"\nAll returns agree. Mean costs: {', '.join(f'{cost:.4f}' for cost in costs)}.")
    if len(os.sched_getaffinity(0)) > 1:
        one, two = (pinned(time_ours, Case(), cores=cores).microseconds for cores in (1, 2))
        print(f"Two cores against one: {one / two:.2f} times.")


def compiling() -> None:
    for title, names in (("action", TASKS), ("gradient", first_results.MODELS)):
        runs = {name: pinned(first_results.cold_and_warm, name) for name in names}
        rows = [[x, cold["total"], cold["xla"], warm["total"]] for x, (cold, warm) in runs.items()]
        header = ["", "Cold cache", "Of that, XLA's compiler", "Second run"]
        print_table(f"The first {title}: CPU seconds after the imports", header, rows)


def stages() -> None:
    release, rows = stage_functions.built_release(), []
    for model in stage_functions.MODELS:
        times = pinned(stage_functions.compare, model, release).values()
        rows.append([model, *(f"{now:.3g} ({then / now:.1f})" for now, then in times)])
    title = f"Stage functions: microseconds a horizon (times as fast as {stage_functions.RELEASE})"
    print_table(title, ["", *stage_functions.WORK], rows)


def fatrop() -> None:
    rows = []
    for task in nonlinear_peers.SCENES:
        results = pinned(nonlinear_peers.compare, task)
        times = [f"{time:,.0f} ({iterations:.1f})" for time, iterations in results.values()]
        ratios = [results["fatrop"][0] / results[ours][0] for ours in ("ours", "ours, alone")]
        rows.append([task, *times, *ratios])
    header = ["Task", "Ours, batch 64", "Ours, one problem", "Fatrop", "IPOPT"]
    header += ["Fatrop / batch 64", "Fatrop / one problem"]
    print_table("A warm solve: microseconds (iterations)", header, rows)


def variants() -> None:
    def timings(**options: Any) -> list[float]:
        found = [pinned(time_ours, case, **options) for case in LIMITS]
        return [*(timing.microseconds for timing in found), found[0].compile_seconds]

    rows = [
        [f"{method}, {'warm' if warm else 'cold'}", *timings(method=method, warm=warm)]
        for method in ("newton", "admm")
        for warm in (True, False)
    ]
    header = ["Method", "u_max = 1", "u_max = 10", "Compilation, s"]
    print_table("Methods and starts: microseconds a step of one problem", header, rows)


def with_peak_memory(case: Case, gradient: bool) -> tuple[Timing, float]:
    return time_ours(case, gradient), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def scaling() -> None:
    rows = []
    for case in (Case(), Case(horizon=400), Case(batch=640)):
        for gradient in (False, True):
            timing, peak = pinned(with_peak_memory, case, gradient)
            name = f"N = {case.horizon}, batch {case.batch}" + ", gradient" * gradient
            rows.append([name, timing.microseconds * case.batch, timing.buffer_bytes / 2**20, peak])
    header = ["Rollout", "Microseconds a step", "XLA's buffers, MiB", "Peak of the process, MiB"]
    print_table("Ten times the horizon, and ten times the batch", header, rows)


def sweep_point(case: Case) -> list[float]:
    """Ours, ours with the gradient, and PIQP; at tolerance 1e-3 and then at 1e-5."""
    times = []
    for each in (case._replace(tolerance=1e-3), case):
        ours = compile_ours(each)
        runs = {"ours": ours.run, "gradient": compile_ours(each, gradient=True).run}
        runs["PIQP"] = fastest_run("PIQP", PEERS["PIQP"](each), each, ours.costs[:TRIAL_LANES])
        times += in_turns(runs).values()
    return times


def sweeps() -> None:
    from matplotlib.figure import Figure

    points = {case: pinned(sweep_point, case) for case in set().union(*SWEEPS.values())}
    figure, rows = Figure(figsize=(10, 3.3), layout="constrained"), []
    for axes, (name, cases) in zip(figure.subplots(1, 3), SWEEPS.items(), strict=True):
        sizes = [getattr(case, name, case.states + case.controls) for case in cases]
        for column in range(6):
            label = ("ours", "ours, with the gradient", "PIQP")[column % 3] if column > 2 else None
            style = f"C{column % 3}" + ("o-" if column > 2 else ".--")
            axes.loglog(sizes, [points[case][column] for case in cases], style, label=label)
        axes.set_xticks(sizes, map(str, sizes))
        axes.set_xticks([], minor=True)
        axes.set_xlabel(name)
        axes.grid(alpha=0.3)
        for size, case in zip(sizes, cases, strict=True):
            loose, tight = points[case][:3], points[case][3:]
            rows.append([f"{name} {size}", *tight, tight[2] / tight[0], loose[2] / loose[0]])
    figure.axes[0].set_ylabel("microseconds a step of one problem")
    title = "solid: tolerance 1e-5; dashed: 1e-3"
    figure.legend(
        *axes.get_legend_handles_labels(), loc="outside upper center", ncols=3, title=title
    )
    picture = Path("runs/sweeps.png")
    picture.parent.mkdir(exist_ok=True)
    figure.savefig(picture, dpi=90)
    header = ["Point", "Ours", "With the gradient", "PIQP", "PIQP / ours", "The same at 1e-3"]
    print_table(f"Sweeps: microseconds a step of one problem, drawn in {picture}", header, rows)


USUAL = {
    "acados": closed_loops.report,
    "linear": linear,
    "gradient": growth.report_gradient,
    "size": growth.report_size,
    "cores": growth.report_cores,
    "latency": latency.report,
    "exports": exports.report,
    "compiling": compiling,
    "stages": stages,
}
SECTIONS = USUAL | {section.__name__: section for section in (fatrop, variants, scaling, sweeps)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--full", action="store_true", help="run every section")
    parser.add_argument("--only", nargs="+", choices=SECTIONS, default=list(USUAL))
    arguments = parser.parse_args()
    if not hasattr(os, "sched_setaffinity"):
        parser.error("pinning a process to a core needs Linux")
    os.environ["JAX_ENABLE_COMPILATION_CACHE"] = "false"
    print(f"Instruction set: {describe_backends()['instruction set']}")
    for name in SECTIONS if arguments.full else arguments.only:
        SECTIONS[name]()


if __name__ == "__main__":
    main()
