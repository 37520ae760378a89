"""Every number that steers SQP, with its source.

"Measured" ones were chosen on the tuning problems of benchmarks/robustness.py.
Lengths are in units of the variables' scales, and weights in units of the cost's.
native/core/sqp/constants.hpp has the same numbers.
"""

from typing import NamedTuple


class FunnelRules(NamedTuple):
    """After Kiessling, Leyffer and Vanaret (2024), with the defaults of acados."""

    least_first_width: float = 1.0
    # Times the first infeasibility; measured. With the 15 of acados, a racing car's plan wanders.
    first_width: float = 1.25
    margin: float = 0.9  # a step that does not lower the cost must get this far inside
    narrowing: float = 0.9  # the share of the room around such a step that is left
    switching: float = 1e-3  # times the infeasibility squared: the least gain that is a cost step's
    # Of the Lagrangian's slope, which is twice the gain of a Newton step; measured. Curved
    # constraints can make a good step raise both cost and infeasibility (the Maratos effect).
    lagrangian_share: float = 0.1
    # A step may also cut the KKT error to this share, as in IPOPT's soft restoration. That is the
    # only progress that rounding errors cannot hide.
    error_share: float = 0.5


class StepRules(NamedTuple):
    """The bound on a step grows and shrinks as a trust region does."""

    first_radius: float = 0.3  # measured
    growth: float = 2.0
    short: float = 0.2  # measured: a step cut to less than this share raises the regularisation


class RegularisationRules(NamedTuple):
    """Levenberg and Marquardt's, and also IPOPT's inertia correction. All but one are measured."""

    first: float = 0.03  # measured: without any, a linear cost's first step is a linear program's
    increase: float = 4.0  # as in the QP, after a failed factorisation
    decrease: float = 3.0  # IPOPT's perturb_dec_fact
    least_raised: float = 1e-5
    least: float = 1e-9  # a smaller one becomes zero
    least_in_restoration: float = 1e-12
    largest: float = 1e8
    rounding: float = 1e-6  # a QP's first and least: it is no sign of negative curvature


class CentringRules(NamedTuple):
    """Weights of the pull in sqp/centring.py. Both are measured."""

    first: float = 0.03
    least: float = 1e-4  # a smaller one becomes zero


class RestorationRules(NamedTuple):
    """The restoration phase of funnel methods, in the 2-norm. Its numbers are measured."""

    blocked: float = 1e-2  # a step cut to less than this share starts a restoration
    weight: float = 1e3  # of the squared violations, beside the QP's absolute tolerance
    cost_share: float = 1e-14  # what is left of the cost's curvature
    first_regularisation: float = 1e-2  # times the infeasibility, up to one
    goal: float = 0.5  # the share of the infeasibility that may be left at its end
    stationary: float = 1e-4  # a QP that gains a smaller share shows a minimum of the violation
    far: float = 1e3  # times the plan's size: a linearisation that needs more has no solution


class ScaleRules(NamedTuple):
    """Scales only grow, so a point that was inside the funnel stays inside."""

    least: float = 0.1  # measured; but a variable that the start leaves at zero gets one
    loosest_bound: float = 100.0  # times a control's size: a wider bound says nothing about it
    outlier: float = 1024.0  # times the geometric mean: the most that the cost's size can be
    well_scaled: float = 1e3  # the largest variable, below which a stall is put down to a kink


class HessianRules(NamedTuple):
    """A cold start keeps the cost's Hessian while that converges fast. Both are measured."""

    good_rate: float = 4.0  # the error must fall this many times an iteration
    # From this error a step or two of Newton's finish, and their QP is the test for a saddle.
    nearly_solved: float = 1e-2


class StallRules(NamedTuple):
    """Both are measured, on the problems of benchmarks/hunt.py."""

    patience: int = 10  # iterations in which the error has not halved
    # The recent steps' lengths and relative gains, each halved for every later step.
    least_travel: float = 1e-6


class SaddleRules(NamedTuple):
    """attempts.py has the method."""

    near: float = 1e-2  # the curvature at the start of a step this short holds for its end
    nudges: int = 4
    least_gain: float = 1e-10  # the share of the cost by which a nudge's result must be lower


class StartRules(NamedTuple):
    """starts.py uses them."""

    nudge: float = 0.1  # off a symmetry or a singularity
    inset: float = 1e-15  # of a bound, or of one: how far inside it a kinked function is evaluated


FUNNEL, STEP, REGULARISATION = FunnelRules(), StepRules(), RegularisationRules()
RESTORATION, SCALE, HESSIAN = RestorationRules(), ScaleRules(), HessianRules()
CENTRING, STALL, SADDLE, START = CentringRules(), StallRules(), SaddleRules(), StartRules()
