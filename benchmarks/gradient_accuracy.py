"""The paper's study: closed-loop gradients against central differences, by solver tolerance."""

import argparse
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from problems.linear import STEPS, Case

import turbompc_gym as tg

CASE = Case()
TOLERANCES = (1e-2, 1e-3, 1e-4, 1e-5, 1e-6, 1e-7)
STEP = 1e-5  # of the differences, in log weights; they are taken at tolerance 1e-11


def stage_cost(x: jax.Array, u: jax.Array, p: Any, t: jax.Array) -> jax.Array:
    return jnp.exp(p["log_weights"]) @ x**2 + u @ u


def advance(x: jax.Array, u: jax.Array, p: Any, t: Any = None) -> jax.Array:
    return p["A"] @ x + p["B"] @ u + p["b"]


PROBLEM = tg.Problem(
    CASE.horizon,
    CASE.states,
    CASE.controls,
    tg.discrete(advance),
    stage_cost,
    stage_cost,
    constraints=[tg.control_bounds(-CASE.u_max, CASE.u_max)],
)


def closed_loop(options: tg.Options) -> Callable[..., jax.Array]:
    def cost(log_weights: jax.Array, system: Any, start: jax.Array) -> jax.Array:
        p = system | {"log_weights": log_weights}

        def step(carry: Any, _: None) -> tuple[Any, jax.Array]:
            plan = tg.solve(PROBLEM, carry[0], p, carry[1], options=options)
            x, u = advance(carry[0], plan.controls[0], p), plan.controls[0]
            return (x, plan.shift()), x @ x + u @ u

        first = jax.lax.stop_gradient(tg.solve(PROBLEM, start, p, options=options))
        return jax.lax.scan(step, (start, first), length=STEPS)[1].sum()

    return cost


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--instances", type=int, default=100)
    parser.add_argument("--method", default="auto")
    arguments = parser.parse_args()
    tasks = [CASE.task(seed) for seed in range(arguments.instances)]
    systems = {name: np.stack([getattr(task, name) for task in tasks]) for name in ("A", "B", "b")}
    starts = np.stack([task.evaluation_options["state"][0] for task in tasks])
    weights = np.random.default_rng(0).uniform(np.log(0.01), np.log(100), starts.shape)

    exact = jax.jit(jax.vmap(closed_loop(tg.Options(tolerance=1e-11))))
    changes = [
        exact(weights + step, systems, starts) - exact(weights - step, systems, starts)
        for step in STEP * np.eye(CASE.states)
    ]
    expected = np.stack(changes, axis=1) / (2 * STEP)
    size = np.linalg.norm(expected, axis=1)
    print("| Tolerance | Median cosine | Least cosine | Median relative error | Largest |")
    print("|---|---|---|---|---|")
    for tolerance in TOLERANCES:
        cost = closed_loop(tg.Options(tolerance=tolerance, method=arguments.method))
        found = np.asarray(jax.jit(jax.vmap(jax.grad(cost)))(weights, systems, starts))
        cosines = np.sum(found * expected, axis=1) / np.linalg.norm(found, axis=1) / size
        errors = np.linalg.norm(found - expected, axis=1) / size
        print(
            f"| {tolerance:.0e} | {np.median(cosines):.9f} | {cosines.min():.9f} | "
            f"{np.median(errors):.1e} | {errors.max():.1e} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
