"""The CUDA back ends against the CPU, on closed-loop rollouts and their gradients.

Run: python benchmarks/gpu.py [TASK ...] [--lanes 1 64 1024] [--steps 20] [--paper]. It prints
microseconds for one lane's step, plant included and compilation left out, and how far each row's
mean reward is from the first row's. With no GPU it times nothing, unless --cpu is given.
"""

import argparse
import time
from typing import Any

import jax
import numpy as np

import turbompc_gym as tg
from turbompc_gym.solver.qp.cuda import loader as cuda

ON_CPU = {"cpu": {"backend": "cpu"}}
ON_GPU = {
    "cuda": {"backend": "cuda"},
    "cuda, PCG": {"backend": "cuda", "linear_solver": "pcg"},
    "cuda, cuDSS": {"backend": "cuda", "linear_solver": "cudss"},
}
PAPER = {
    name: {"method": "admm", "backend": backend, "linear_solver": solver}
    for name, backend, solver in [
        ("admm_fused_pcg", "cuda", "pcg"),
        ("admm_fused_cudss", "cuda", "cudss"),
        ("admm_jax_loop_pcg", "jax", "pcg"),
        ("admm_jax_loop_pcg_ffi", "jax", "native_pcg"),
        ("admm_jax_loop_cudss_ffi", "jax", "cudss"),
    ]
}


def timed(function: Any, argument: Any, seconds: float) -> tuple[Any, float]:
    """Its result, and the median time of a call."""
    result, times = jax.block_until_ready(function(argument)), []
    while not times or sum(times) < seconds:
        began = time.perf_counter()
        jax.block_until_ready(function(argument))
        times.append(time.perf_counter() - began)
    return result, float(np.median(times))


def measure(
    task: str, options: dict[str, str], lanes: int, steps: int, seconds: float
) -> tuple[float, str]:
    """The mean reward, and a row's cells."""
    policy = tg.make_policy(task, options=options)
    keys = jax.random.split(jax.random.key(0), lanes)

    def reward(parameters: Any) -> tuple[jax.Array, jax.Array]:
        episodes = jax.vmap(lambda key: tg.rollout(policy, parameters, key, steps=steps))(keys)
        return episodes.rewards.mean(), episodes.failed.sum()

    (mean, failed), forward = timed(jax.jit(reward), policy.parameters, seconds)
    unit, with_gradient = 1e6 / (lanes * steps), "-"
    if policy.task.differentiable:
        both = timed(jax.jit(jax.grad(reward, has_aux=True)), policy.parameters, seconds)[1]
        with_gradient = f"{unit * both:,.1f}"
    return float(mean), f"{unit * forward:,.1f} | {with_gradient} | {failed}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tasks", nargs="*", default=["linear", "drone"])
    parser.add_argument("--lanes", type=int, nargs="+", default=[1, 64, 1024])
    parser.add_argument("--steps", type=int, default=20)
    parser.add_argument("--seconds", type=float, default=1.0, help="to spend timing each cell")
    parser.add_argument("--paper", action="store_true", help="add the paper's ADMM back ends")
    parser.add_argument("--cpu", action="store_true", help="time the CPU even with no GPU")
    arguments = parser.parse_args()
    gpus = cuda.devices()
    if not gpus and not arguments.cpu:
        print("skipped: JAX sees no GPU")
        return
    rows = [(jax.devices("cpu")[0], *row) for row in ON_CPU.items()]
    for gpu in gpus[:1]:
        print(gpu.device_kind)
        rows += [(gpu, *row) for row in (ON_GPU | PAPER if arguments.paper else ON_GPU).items()]

    print("| Task | Lanes | Back end | Forward | With gradient | Failed solves | Reward gap |")
    print("|---|---|---|---|---|---|---|")
    for task in arguments.tasks:
        for lanes in arguments.lanes:
            rewards = []
            for device, name, options in rows:
                with jax.default_device(device):
                    mean, cells = measure(task, options, lanes, arguments.steps, arguments.seconds)
                rewards.append(mean)
                gap = abs(mean - rewards[0])
                print(f"| {task} | {lanes} | {name} | {cells} | {gap:.0e} |", flush=True)


if __name__ == "__main__":
    main()
