"""Solves a batch on the last two of four emulated GPUs, in a process of its own."""

import emulator
import jax
import numpy as np
import pytest
from cart import CART
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from numpy.testing import assert_allclose

import turbompc_gym as tg
from turbompc_gym.solver.qp.cuda import loader as cuda
from turbompc_gym.solver.qp.cuda import self_check

if __name__ == "__main__":
    jax.config.update("jax_num_cpu_devices", 4)
    solve = jax.vmap(lambda x0: tg.solve(CART, x0, 1.0).controls)
    starts, checked = np.linspace([0.5, 0], [1, 0.2], 4), []
    expected = solve(starts)
    mesh, lanes = Mesh(jax.devices()[2:], "lanes"), PartitionSpec("lanes")
    emulator.library()
    emulator.install(patch := pytest.MonkeyPatch())
    patch.setattr(self_check, "disagreement", lambda _, device: checked.append(device.id))
    for split in (solve, jax.shard_map(solve, mesh=mesh, in_specs=lanes, out_specs=lanes)):
        cuda.verdicts.clear()
        launches = emulator.count("cuLaunchKernel")
        found = jax.jit(split)(jax.device_put(starts, NamedSharding(mesh, lanes)))
        assert_allclose(found, expected, atol=1e-6)
        assert emulator.count("cuLaunchKernel") == launches + 2
    assert checked == [2] * 4, checked
