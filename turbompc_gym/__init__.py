"""Gymnasium environments whose policies are batched, differentiable MPC.

Importing the package turns on JAX's float64 and registers the environments with Gymnasium.
"""

import os

if any(os.path.isfile(os.path.join(__path__[0], link)) for link in ("envs", "policies", "train")):
    raise ImportError(
        f"Git wrote the symlinks in {__path__[0]} as text files. Clone again with `git clone -c "
        "core.symlinks=true` (on Windows, turn on Developer Mode first), and install that clone."
    )

from turbompc_gym.envs.host import on_host
from turbompc_gym.envs.mpc import Inputs, Mpc, Network, Weight
from turbompc_gym.envs.plant import PlantParameter
from turbompc_gym.envs.registry import make_task, register_task
from turbompc_gym.envs.task import Episode, Task, Transition
from turbompc_gym.exporting import export
from turbompc_gym.policies.making import load_policy, make_policy
from turbompc_gym.policies.policy import MpcPolicy, PolicyState
from turbompc_gym.policies.rollout import rollout
from turbompc_gym.solver import (
    Cone,
    Constraint,
    Guess,
    Options,
    Problem,
    SlowPathWarning,
    Solution,
    Status,
    blank_solution,
    control_bounds,
    discrete,
    euler,
    implicit,
    midpoint,
    radau,
    rate_bounds,
    rk4,
    solve,
    state_bounds,
    trapezoid,
)
from turbompc_gym.wrappers.mpc_action import MpcActionWrapper
from turbompc_gym.wrappers.safety_filter import SafetyFilter

__all__ = [
    "Cone",
    "Constraint",
    "Episode",
    "Guess",
    "Inputs",
    "Mpc",
    "MpcActionWrapper",
    "MpcPolicy",
    "Network",
    "Options",
    "PlantParameter",
    "PolicyState",
    "Problem",
    "SafetyFilter",
    "SlowPathWarning",
    "Solution",
    "Status",
    "Task",
    "Transition",
    "Weight",
    "blank_solution",
    "control_bounds",
    "discrete",
    "euler",
    "export",
    "implicit",
    "load_policy",
    "make_policy",
    "make_task",
    "midpoint",
    "on_host",
    "radau",
    "rate_bounds",
    "register_task",
    "rk4",
    "rollout",
    "solve",
    "state_bounds",
    "trapezoid",
]
