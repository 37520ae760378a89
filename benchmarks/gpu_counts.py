"""The instructions that the fused kernel issues for one QP, counted on nvcc's PTX.

Run: python benchmarks/gpu_counts.py [TASK[:THREADS] ...] [--sources FOLDER] [--functions]. It needs
nvcc and no GPU, and it times nothing. A task's QP is the last of three closed-loop steps, so it is
warm. The interpreted kernel must give the CPU's answer. ptx/block.py says what is counted.
"""

import argparse
import collections
import functools
import re
import subprocess
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import jax
import numpy as np
from harness import print_table
from ptx.block import Counts, total
from ptx.fused import SOURCES, FusedKernel, Run

import turbompc_gym as tg
from turbompc_gym.solver.nlp import context
from turbompc_gym.solver.qp.cuda.self_check import solve_on_cpu
from turbompc_gym.solver.qp.data import Layout, Qp, QpInfo, Settings

CASES = ["linear:32", "linear:128", "drone", "racing"]
STEPS = 3
AGREEMENT = 1e-7  # of an array's largest entry, or of one
COLUMNS = ["Warp instructions", "Barriers", "Float64", "Divisions and roots", "Float64, contracted"]


class Case(NamedTuple):
    qp: Qp
    layout: Layout
    settings: Settings


@functools.cache
def warm_qp(task: str) -> Case:
    cases, solve_qp = [], context.solve_qp

    def solve_and_keep(qp: Qp, layout: Layout, settings: Settings, options: tg.Options) -> Any:
        def keep(qp: Qp) -> None:
            if qp.request[0, 0]:
                cases.append(Case(jax.tree.map(np.array, qp), layout, settings))

        jax.debug.callback(keep, qp, ordered=True)
        return solve_qp(qp, layout, settings, options)

    # With PCG the SQP loop runs in JAX, where its QPs can be seen.
    policy = tg.make_policy(task, options={"linear_solver": "pcg"})
    with mock.patch.object(context, "solve_qp", solve_and_keep):
        tg.rollout(policy, policy.parameters, jax.random.key(0), steps=STEPS)
        jax.effects_barrier()
    return cases[-1]


def checked_run(kernel: FusedKernel, case: Case, threads: int = 0) -> Run:
    run = kernel.solve(*case, threads)
    *point, info = solve_on_cpu(*case)
    statuses = QpInfo(*run.results[-1]).status, QpInfo(*info).status
    if statuses != (tg.Status.SOLVED, tg.Status.SOLVED):
        raise RuntimeError(f"the kernel and the CPU ended with the statuses {statuses}")
    for found, expected in zip(run.results[:-1], point, strict=True):
        size = np.max(np.abs(expected), initial=1.0)
        np.testing.assert_allclose(found, expected, rtol=0, atol=AGREEMENT * size)
    return run


def by_function(run: Run) -> dict[str, Counts]:
    """By plain name, with the most float64 instructions first."""
    names = subprocess.check_output(["c++filt", "-p", *run.counts], text=True).splitlines()
    groups = collections.defaultdict(list)
    for name, counts in zip(names, run.counts.values(), strict=True):
        while "<" in name:
            name = re.sub(r"<[^<>]*>", "", name)
        groups[name.removeprefix("turbompc::cuda::")].append(counts)
    totals = {name: total(group) for name, group in groups.items()}
    return dict(sorted(totals.items(), key=lambda item: -item[1].float64))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=CASES, metavar="TASK[:THREADS]")
    parser.add_argument("--sources", type=Path, default=SOURCES, help="a copy of native/")
    parser.add_argument("--functions", action="store_true", help="add a table for each QP")
    arguments = parser.parse_args()
    kernel, rows = FusedKernel(arguments.sources), []
    for name in arguments.cases:
        task, _, threads = name.partition(":")
        case = warm_qp(task)
        run = checked_run(kernel, case, int(threads or 0))
        sizes = ", ".join(map(str, case.layout[:3]))
        iterations = QpInfo(*run.results[-1]).iterations
        rows.append([task, sizes, run.threads, iterations, *total(run.counts.values())])
        if arguments.functions:
            parts = [[name, *counts] for name, counts in by_function(run).items()]
            print_table(f"{task}, {run.threads} threads", ["Function", *COLUMNS], parts)
    header = ["Task", "N, states, variables", "Threads", "Iterations", *COLUMNS]
    print_table("One warm QP", header, rows)


if __name__ == "__main__":
    main()
