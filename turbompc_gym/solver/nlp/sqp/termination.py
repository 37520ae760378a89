"""Whether an SQP iteration ends the solve, and with which status."""

import jax
import jax.numpy as jnp

from ...api.status import Status
from ...runtime.arrays import largest
from ..attempts import ROUNDING_REGULARISATION
from .setting import Setting
from .subproblem import Subproblem

_NEAR = 1e-2  # the curvature at the start of a step this short holds for its end
_FAR = 1e3  # times the iterate's size: a linearisation that needs a longer step has no solution


def failure(setting: Setting, qp: Subproblem, resting: jax.Array) -> tuple[jax.Array, ...]:
    """Whether the subproblem shows that the lane cannot go on; whether that is for lack of a
    feasible point; and whether this is proved, so that no other start can help."""
    affine, (step, info, _, restoration, _) = setting.nlp.affine, qp
    infeasible = qp.infeasible & ~resting
    # With affine constraints the linearisation is the problem, and so is its infeasibility.
    proved = infeasible & (affine | (info.iterations == 0))
    reach = _FAR * jnp.maximum(largest(step.base.z), 1.0)
    hopeless = restoration.spent & (infeasible | (largest(step.target.z) > reach)) & (not affine)
    # With every row relaxed, it is the dynamics that have no solution within reach.
    out_of_reach = infeasible & restoration.relaxing
    # Where only the states must go far, the plant may just be unstable.
    controls = jnp.where(setting.context.index(1) >= setting.nlp.states, step.target.z, 0.0)
    far_controls = (largest(controls) > reach) & (info.status == Status.SOLVED)
    impossible = proved | (hopeless & (infeasible | far_controls))
    return proved | hopeless | out_of_reach, impossible, proved


def second_order(setting: Setting, qp: Subproblem, resting: jax.Array) -> tuple[jax.Array, ...]:
    """At a point that has converged: whether its curvature is known, and whether it is negative.

    The last QP may already have shown that it is not. Otherwise the lane rests at the point for one
    more, with the whole Hessian and no regularisation.
    """
    whole = qp.strategy.exact | setting.nlp.affine | (setting.options.hessian != "auto")
    convex = qp.info.regularisation <= ROUNDING_REGULARISATION
    near = setting.warm | (largest(qp.step.target.z) <= _NEAR)
    tested = resting & whole & (qp.strategy.regularisation == 0)
    return tested | (whole & convex & near), tested & ~convex


def status_of(solved: jax.Array, broken: jax.Array, infeasible: jax.Array) -> jax.Array:
    status = jnp.where(infeasible, int(Status.INFEASIBLE), int(Status.MAX_ITERATIONS))
    status = jnp.where(broken, int(Status.NON_FINITE), status)
    return jnp.where(solved, int(Status.SOLVED), status).astype(int)
