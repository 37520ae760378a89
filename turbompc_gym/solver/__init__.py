"""A differentiable solver for optimal control problems. It knows no task."""

import jax

from .api.constraints import Cone, Constraint, control_bounds, state_bounds
from .api.dynamics import discrete, euler, implicit, midpoint, rk4, trapezoid
from .api.messages import SlowPathWarning
from .api.options import Options
from .api.problem import Problem
from .api.radau import radau
from .api.rates import rate_bounds
from .api.solution import Guess, Solution
from .api.status import Status
from .backends import describe_backends
from .solve import blank_solution, solve

jax.config.update("jax_enable_x64", True)

__all__ = [
    "Cone",
    "Constraint",
    "Guess",
    "Options",
    "Problem",
    "SlowPathWarning",
    "Solution",
    "Status",
    "blank_solution",
    "control_bounds",
    "describe_backends",
    "discrete",
    "euler",
    "implicit",
    "midpoint",
    "radau",
    "rate_bounds",
    "rk4",
    "solve",
    "state_bounds",
    "trapezoid",
]
