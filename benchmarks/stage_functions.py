"""Microseconds for a problem's functions over one horizon, beside those of release 0.1.0.

The release is built from this repository's history into build/, once. Each side has a process of
its own, on the same core, and they are timed in turns.
"""

import os
import subprocess
import sys
import sysconfig
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
from problems import larger
from turns import in_turns, timed

import turbompc_gym as tg

RELEASE = "ac7c305"
ROOT = Path(__file__).parents[1]
LANES, REPEATS = 64, 20
MODELS = ("cart_pole", "quadrotor", "chain", "drone", "humanoid", "racing")
_STEP = ["cost", "gradient", "defects", "values", "hessian", "cross", "dynamics", "next_dynamics"]
WORK = {
    "line search": (["cost", "gradient", "constraint_gradient", "defects", "values"], False),
    "Jacobians": ([*_STEP, "general"], False),
    "with Hessians": ([*_STEP, "general"], True),
}


def compare(model: str, release: Path) -> dict[str, tuple[float, float]]:
    """For each kind of work, the time now and at the release."""
    paths = os.pathsep.join([str(release), sysconfig.get_path("purelib")])
    commands = {"now": ([], {}), "release": (["-S"], {"PYTHONPATH": paths})}  # -S: not our install
    workers = {
        side: subprocess.Popen(
            [sys.executable, *flags, __file__, model],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
            env=os.environ | variables,
        )
        for side, (flags, variables) in commands.items()
    }

    def asked(worker: Any, work: str) -> Callable[[], float]:
        def run() -> float:
            print(work, file=worker.stdin, flush=True)
            return float(worker.stdout.readline())

        run()  # which compiles
        return run

    times = {
        work: in_turns({side: asked(worker, work) for side, worker in workers.items()})
        for work in WORK
    }
    for worker in workers.values():
        worker.communicate()
    return {work: (found["now"], found["release"]) for work, found in times.items()}


def built_release() -> Path:
    folder = ROOT / "build" / RELEASE
    if not folder.exists():
        with tempfile.TemporaryDirectory() as source:
            archive = subprocess.check_output(["git", "archive", RELEASE], cwd=ROOT)
            subprocess.run(["tar", "-x", "-C", source], input=archive, check=True)
            install = ["pip", "install", "--quiet", "--no-deps", "--target", folder, source]
            subprocess.run([sys.executable, "-m", *install], check=True)
    return folder


def _model(name: str) -> tuple[tg.Problem, np.ndarray, Any]:
    if hasattr(larger, name):
        return getattr(larger, name)()
    policy = tg.make_policy(name)
    observation = policy.task.observe(policy.task.reset(jax.random.key(0), {}))
    x0, params, _ = policy.mpc.inputs(observation, policy.weights(policy.parameters, observation))
    return policy.mpc.problem, np.asarray(x0), params


def _evaluation(problem: tg.Problem, params: Any) -> tuple[Any, Callable[..., Any]]:
    """The scaled problem, and a function of (names, exact, z, costates, multipliers)."""
    if RELEASE in tg.__file__:
        from turbompc_gym.solver.evaluation import evaluate_fast
        from turbompc_gym.solver.model import Point
        from turbompc_gym.solver.solve import _compile

        (model, *_), theta = _compile(problem, params)

        def evaluate(names: list[str], exact: bool, *at: jax.Array) -> Any:
            names = [name.replace("constraint_gradient", "forces") for name in names]
            return evaluate_fast(
                model, names, theta, Point(*at), wanted=True, native=True, exact=exact
            )

        return model, evaluate
    from turbompc_gym.solver.transcription.cache import prepare
    from turbompc_gym.solver.transcription.evaluation import Evaluator, Hessian

    (nlp, *_), leaves = prepare(problem, params, print)
    evaluator = Evaluator(nlp, leaves, native=True)
    return nlp, lambda names, exact, *at: evaluator.for_a_step(names, at, True, Hessian(exact))


def _serve(model: str) -> None:
    """Times the work that each line of input names. It repeats in a loop, as in a solve."""
    problem, x0, params = _model(model)
    nlp, evaluate = _evaluation(problem, params)
    random, nodes = np.random.default_rng(0), problem.horizon + 1
    z = np.append(x0, np.zeros(problem.control_dim)) / nlp.scale
    z = z + 0.01 * random.standard_normal((LANES, nodes, len(z)))
    sizes = (nodes - 1, problem.state_dim), (nodes, nlp.rows)
    point = jax.device_put([z, *(random.standard_normal((LANES, *size)) for size in sizes)])

    def repeated(names: list[str], exact: bool) -> Callable[[], float]:
        def once(_: int, z: jax.Array, *multipliers: jax.Array) -> jax.Array:
            found = jax.vmap(lambda *at: evaluate(names, exact, *at))(z, *multipliers)
            corners = [x[(0,) * x.ndim] for x in jax.tree.leaves(found) if x.size]
            return z.at[0, 0, 0].add(1e-300 * sum(corners))

        loop = jax.jit(lambda z, *y: jax.lax.fori_loop(0, REPEATS, lambda i, z: once(i, z, *y), z))
        return timed(lambda: loop(*point), LANES * REPEATS)

    runs = {work: repeated(*what) for work, what in WORK.items()}
    for line in sys.stdin:
        print(runs[line.strip()](), flush=True)


if __name__ == "__main__":
    _serve(sys.argv[1])
