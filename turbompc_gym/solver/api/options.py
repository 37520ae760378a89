"""Solver settings."""

from dataclasses import dataclass

import jax

from turbompc_gym.common.arguments import check_between, check_choice, check_integer

_CHOICES = {
    "method": ("auto", "admm", "newton"),
    "backend": ("auto", "cpu", "cuda", "jax"),
    "linear_solver": ("auto", "cholesky", "pcg", "cudss", "dense", "native_pcg"),
    "hessian": ("auto", "gauss_newton", "exact"),
    "gradient_hessian": ("exact", "gauss_newton"),
    "gradient_method": ("direct", "admm"),
}
# The linear solvers that not every back end has, and the back ends that do.
_BACKENDS = {"cudss": ("auto", "cuda", "jax"), "dense": ("auto", "jax"), "native_pcg": ("jax",)}
_OPEN_RANGES = {
    "tolerance": (0.0,),
    "armijo": (0.0, 1.0),
    "backtracking": (0.0, 1.0),
    "admm_sigma": (0.0,),
    "admm_rho": (0.0,),
    "admm_relaxation": (0.0, 2.0),
    "admm_rho_ratio": (1.0,),
}
_MOST_ITERATIONS = 10_000_000


@jax.tree_util.register_static
@dataclass(frozen=True, kw_only=True)
class Options:
    """How to solve. The defaults are meant to need no tuning.

    Args:
        tolerance: `SOLVED` means that both residuals of the `Solution` are at most this.
        max_iterations: Of SQP.
        step_length: A fixed step in (0, 1], in place of the line search.
        method: The QP method: Newton on the augmented Lagrangian, or the paper's ADMM. "auto" is
            Newton, which on a CPU comes after an active-set method has tried.
        backend: "auto" is the native code of the platform that the computation runs on.
        linear_solver: For the QP's block-tridiagonal systems; "auto" is "cholesky". "cudss" needs a
            GPU. "dense" runs in JAX, and "native_pcg" is the native PCG called from the JAX loop.
        hessian: The cost's ("gauss_newton"), the Lagrangian's ("exact"), or whichever pays.
        gradient_hessian: The same choice for derivatives. Only "exact" gives the true ones where
            dynamics or active constraints are curved.
        gradient_method: A derivative's system is factored and refined ("direct"), or solved as a QP
            by the paper's ADMM ("admm").
        trace: Record each SQP iteration in `Solution.trace`.
        max_qp_iterations: For each QP. By default 500 for Newton and 20,000 for ADMM.
        armijo: The share of the predicted decrease that a step must achieve.
        backtracking: What a rejected step's length is multiplied by.
        line_search_steps: The most step lengths that are tried.
        admm_sigma, admm_rho, admm_relaxation: The paper's sigma, first rho and alpha.
        admm_rho_interval, admm_rho_ratio: rho is adapted after every so many iterations, if it
            would change by more than this ratio.
        smoothing: A weight tau, in the cost's units. The plan is unchanged, but its derivative is
            that of the solution with -tau log(slack) added to the cost for each inequality. So a
            saturated control still has a gradient.
        time_limit: Seconds for each solve. One that takes longer stops with `MAX_ITERATIONS` and
            its last iterate. It needs a solve that is native as a whole.

    Example:
        >>> real_time_iteration = tg.Options(max_iterations=1, step_length=1.0)
    """

    tolerance: float = 1e-6
    max_iterations: int = 200
    step_length: float | None = None
    method: str = "auto"
    backend: str = "auto"
    linear_solver: str = "auto"
    hessian: str = "auto"
    gradient_hessian: str = "exact"
    gradient_method: str = "direct"
    trace: bool = False
    max_qp_iterations: int | None = None
    armijo: float = 1e-4
    backtracking: float = 0.5
    line_search_steps: int = 20
    admm_sigma: float = 1e-6
    admm_rho: float = 0.1
    admm_relaxation: float = 1.6
    admm_rho_interval: int = 25
    admm_rho_ratio: float = 5.0
    smoothing: float = 0.0
    time_limit: float | None = None

    def __post_init__(self) -> None:
        for name, choices in _CHOICES.items():
            check_choice(name, getattr(self, name), choices)
        for name, limits in _OPEN_RANGES.items():
            object.__setattr__(self, name, check_between(name, getattr(self, name), *limits))
        smoothing = check_between("smoothing", self.smoothing, 0, or_equal=True)
        object.__setattr__(self, "smoothing", smoothing)
        for name in ("max_iterations", "line_search_steps", "admm_rho_interval"):
            check_integer(name, getattr(self, name), 1, _MOST_ITERATIONS)
        if self.max_qp_iterations is not None:
            check_integer("max_qp_iterations", self.max_qp_iterations, 1, _MOST_ITERATIONS)
        if self.step_length is not None and check_between("step_length", self.step_length, 0) > 1:
            raise ValueError(f"step_length must be at most 1, not {self.step_length}")
        if self.time_limit is not None:
            object.__setattr__(self, "time_limit", check_between("time_limit", self.time_limit, 0))
        backends = _BACKENDS.get(self.linear_solver, _CHOICES["backend"])
        if self.backend not in backends:
            raise ValueError(
                f"linear_solver {self.linear_solver!r} exists only with backend "
                f"{' or '.join(repr(name) for name in backends if name != 'auto')}, "
                f"not {self.backend!r}"
            )
