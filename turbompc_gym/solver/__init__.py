"""A differentiable solver for optimal control problems. It knows no task."""

import jax

from .backends import describe_backends
from .constraints import Constraint, control_bounds, state_bounds
from .dynamics import discrete, euler, implicit, midpoint, rk4, trapezoid
from .names import SlowPathWarning
from .options import Options
from .problem import Problem
from .solution import Guess, Solution, Status
from .solve import blank_solution, solve

jax.config.update("jax_enable_x64", True)

__all__ = [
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
    "rk4",
    "solve",
    "state_bounds",
    "trapezoid",
]
