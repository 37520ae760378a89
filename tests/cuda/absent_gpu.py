"""Compiles each task's policy step and training step for a GPU that is not there.

It is a program of its own, as XLA's CUDA plugin must be on the path when JAX starts. For each step
it prints a line of JSON: the task, the step, and how often the compiled program has each call.
"""

import collections
import json
import re
import sys
import tempfile
import warnings
from pathlib import Path

import jax
from emulator import BUILD
from jax.experimental import topologies
from steps import policy_step, training_step, vector_env

import turbompc_gym as tg
from turbompc_gym.solver.qp.cuda import loader as cuda

H100 = """
gpu_device_info {
  threads_per_block_limit: 1024  threads_per_warp: 32  threads_per_core_limit: 2048
  shared_memory_per_block: 49152  shared_memory_per_block_optin: 232448
  shared_memory_per_core: 233472  core_count: 132  fpus_per_core: 128
  block_dim_limit_x: 2147483647  block_dim_limit_y: 65535  block_dim_limit_z: 65535
  memory_bandwidth: 3352000000000  l2_cache_size: 52428800  clock_rate_ghz: 1.98
  device_memory_size: 85899345920  registers_per_core_limit: 65536  registers_per_block_limit: 65536
  cuda_compute_capability { major: 9 minor: 0 }
}
platform_name: "CUDA"
device_description_str: "NVIDIA H100 80GB HBM3"
"""


def compiled_calls(device, function, *arguments):
    there = jax.sharding.SingleDeviceSharding(device)
    types = jax.tree.map(
        lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=there),
        jax.eval_shape(lambda *x: x, *arguments),
    )
    text = jax.jit(function).lower(*types).compile().as_text()
    return collections.Counter(re.findall(r'custom_call_target="([^"]+)"', text))


if __name__ == "__main__":
    warnings.filterwarnings("error", ".*NOT (one launch|used)")
    topology = topologies.get_topology_desc(platform="cuda", target_config=H100, topology="1x1x1")
    cuda.library_path = lambda name: BUILD / "device" / "cuda" / f"libturbompc_{name}.so"
    cuda.load("cuda")
    for name in sys.argv[1:]:
        envs = vector_env(name)
        policy = tg.make_policy(envs)
        with tempfile.TemporaryDirectory() as folder:
            steps = {
                "policy": policy_step(policy, envs),
                "training": training_step(policy, Path(folder)),
            }
            for kind, step in steps.items():
                print(
                    json.dumps([name, kind, compiled_calls(topology.devices[0], *step)]), flush=True
                )
