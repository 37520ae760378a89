"""The robot in MJX, batched on JAX's device. The same functions as `physics_mujoco`."""

import contextlib
import io
from functools import cache

import jax
import jax.numpy as jnp
import mujoco

from turbompc_gym.envs.humanoid import robot as g1

with contextlib.redirect_stdout(io.StringIO()):  # MJX prints that Warp, unused here, is missing
    from mujoco import mjx


def place(qpos: jax.Array, qvel: jax.Array) -> g1.Robot:
    model, data = _scene()
    data = mjx.subtree_vel(model, _moving_frames(data.replace(qpos=qpos, qvel=qvel)))
    momentum = (data.subtree_com, data._impl.subtree_linvel, data._impl.subtree_angmom)
    return g1.Robot(
        qpos, qvel, jnp.zeros_like(qvel), jnp.concatenate([m[g1.PELVIS] for m in momentum])
    )


def step(
    robot: g1.Robot, forces: jax.Array, push: jax.Array, build: g1.Build | None = None
) -> g1.Robot:
    model, data = _scene()
    model = model if build is None else model.replace(**g1.changed_fields(model, build))
    data = data.replace(
        ctrl=joint_torques(robot.qpos, forces),
        xfrc_applied=data.xfrc_applied.at[g1.PELVIS, :2].set(push),
    )

    # Carrying only the state lets the compiler drop whatever else a step computes.
    def physics_step(_: int, state: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        qpos, qvel, warm_start = state
        after = mjx.step(model, data.replace(qpos=qpos, qvel=qvel, qacc_warmstart=warm_start))
        return after.qpos, after.qvel, after.qacc_warmstart

    start = (robot.qpos, robot.qvel, robot.warm_start)
    qpos, qvel, warm_start = jax.lax.fori_loop(0, g1.PHYSICS_STEPS, physics_step, start)
    return place(qpos, qvel)._replace(warm_start=warm_start)


def joint_torques(qpos: jax.Array, forces: jax.Array) -> jax.Array:
    model, data = _scene()
    data = mjx.rne(model, _moving_frames(data.replace(qpos=qpos)))
    torques = data.qfrc_bias
    for name, force in zip(g1.FOOT_SITES, forces.reshape(2, 3), strict=True):
        site = mjx.name2id(model, mujoco.mjtObj.mjOBJ_SITE, name)
        jacobian, _ = mjx.jac(model, data, data.site_xpos[site], model.site_bodyid[site])
        torques -= jacobian @ force
    return torques[g1.BASE_DOFS :]


@cache
def _scene() -> tuple[mjx.Model, mjx.Data]:
    model = g1.load_model()
    with jax.ensure_compile_time_eval():  # the first call may come from inside `jit`
        return mjx.put_model(model, impl="jax"), mjx.make_data(model, impl="jax")


def _moving_frames(data: mjx.Data) -> mjx.Data:
    model, _ = _scene()
    return mjx.com_vel(model, mjx.com_pos(model, mjx.kinematics(model, data)))
