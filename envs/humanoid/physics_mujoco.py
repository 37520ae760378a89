"""The robot in plain MuJoCo. Under `vmap`, one call steps all lanes on a pool of threads."""

import os
import threading
from collections.abc import Callable
from functools import lru_cache

import jax
import jax.numpy as jnp
import mujoco
import numpy as np
from mujoco.batch import Batch

from turbompc_gym.envs.host import on_host
from turbompc_gym.envs.humanoid import robot as g1

_UP_TO_VELOCITIES = mujoco.mjtStage.mjSTAGE_VEL
_LOCK = threading.Lock()  # a Batch is scratch memory that all environments of one size share


def place(qpos: jax.Array, qvel: jax.Array) -> g1.Robot:
    """The robot in this state."""
    return g1.Robot(qpos, qvel, jnp.zeros_like(qvel), *_in_mujoco(_measure, [9], qpos, qvel))


def step(
    robot: g1.Robot, forces: jax.Array, push: jax.Array, build: g1.Build | None = None
) -> g1.Robot:
    """One control step with these foot forces as the command, and a force on the pelvis."""
    sizes = [len(field) for field in robot]
    inputs = (robot.qpos, robot.qvel, robot.warm_start, forces, push)
    return g1.Robot(
        *_in_mujoco(_step, sizes, *inputs, *([] if build is None else [jnp.array(build)]))
    )


def joint_torques(qpos: jax.Array, forces: jax.Array) -> jax.Array:
    """The paper's static mapping, the actuated rows of h(q, 0) - J'f."""
    return _in_mujoco(lambda *inputs: [_torques(*inputs)], [_model().nu], qpos, forces)[0]


def _in_mujoco(
    function: Callable[..., list[np.ndarray]], sizes: list[int], *vectors: jax.Array
) -> list[jax.Array]:
    """Call `function(batch, *arrays)`, where each array has a row for every lane."""

    def call(rows: np.ndarray) -> np.ndarray:
        # MuJoCo would replace a non-finite command by zero and carry on.
        finite = np.isfinite(rows).all(axis=1)
        results = np.full((len(rows), sum(sizes)), np.nan)
        if finite.any():
            with _LOCK:
                outputs = function(_batch(finite.sum()), *np.split(rows[finite], cuts, axis=1))
                results[finite] = np.hstack(outputs)
        return results

    # One array each way, because every array that crosses to the host has a fixed cost.
    cuts = np.cumsum([len(vector) for vector in vectors])[:-1]
    packed = on_host(call, np.zeros(sum(sizes)), jnp.concatenate(vectors))
    return jnp.split(packed, np.cumsum(sizes)[:-1])


@lru_cache(maxsize=1)
def _model() -> mujoco.MjModel:
    model = g1.load_model()
    # Otherwise a simulation that diverges is put back on its feet, and seems to have stood.
    model.opt.disableflags |= mujoco.mjtDisableBit.mjDSBL_AUTORESET
    return model


@lru_cache(maxsize=8)
def _batch(lanes: int, for_builds: bool = False) -> Batch:
    """One for builds gets its own copy of the model in each lane, and the other stays nominal."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    batch = Batch(_model(), lanes, nthread=min(lanes, cores or 1))
    for field in ("qfrc_bias", "cdof", "site_xpos", "sensordata"):
        batch.bind(field)
    return batch


@lru_cache(maxsize=1)
def _legs() -> list[tuple[int, list[int]]]:
    """For each foot, its site and the degrees of freedom that move it."""
    model, legs = _model(), []
    for site in map(model.site, g1.FOOT_SITES):
        chain = [model.body_dofadr[site.bodyid[0]]]
        while model.dof_parentid[chain[-1]] >= 0:
            chain.append(model.dof_parentid[chain[-1]])
        legs.append((site.id, chain))
    return legs


def _measure(batch: Batch, qpos: np.ndarray, qvel: np.ndarray) -> list[np.ndarray]:
    batch.qpos, batch.qvel = qpos, qvel
    batch.forward(stage=_UP_TO_VELOCITIES)
    return [batch.sensordata]


def _torques(batch: Batch, qpos: np.ndarray, forces: np.ndarray) -> np.ndarray:
    batch.qpos, batch.qvel = qpos, 0.0
    batch.forward(stage=_UP_TO_VELOCITIES)
    torques = batch.qfrc_bias.copy()
    for (site, dofs), force in zip(_legs(), np.split(forces, 2, axis=1), strict=True):
        # `cdof` is each joint's motion about the centre of mass, so J'f is its product with the
        # force's wrench about that point.
        lever = batch.site_xpos[:, site] - batch.sensordata[:, :3]
        wrench = np.hstack([np.cross(lever, force), force])
        torques[:, dofs] -= (batch.cdof[:, dofs] * wrench[:, None]).sum(axis=2)
    return torques[:, g1.BASE_DOFS :]


def _step(
    batch: Batch,
    qpos: np.ndarray,
    qvel: np.ndarray,
    warm_start: np.ndarray,
    forces: np.ndarray,
    push: np.ndarray,
    builds: np.ndarray | None = None,
) -> list[np.ndarray]:
    torques, nominal = _torques(batch, qpos, forces), batch
    if builds is not None:
        batch = _batch(len(builds), for_builds=True)
        batch.qpos = qpos
        for field, values in g1.changed_fields(_model(), g1.Build(*builds.T)).items():
            batch.expand(field)[:] = values
    # The model's actuators add the PD term, so it is integrated implicitly and limited with these.
    batch.ctrl = torques
    batch.qvel, batch.qacc_warmstart = qvel, warm_start
    batch.xfrc_applied[:, g1.PELVIS, :2] = push
    batch.step(nstep=g1.PHYSICS_STEPS, stage=_UP_TO_VELOCITIES)
    # A robot works out its momentum from its joints, by the nominal model.
    sensed = [batch.sensordata] if builds is None else _measure(nominal, batch.qpos, batch.qvel)
    return [batch.qpos, batch.qvel, batch.qacc_warmstart, *sensed]
