"""Exported problems through their C functions, beside `solve` and closed forms."""

import ctypes
import dataclasses
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from exported.builds import TARGETS, run
from numpy.testing import assert_allclose, assert_array_equal

import turbompc_gym as tg

INF = np.inf
CLOCK = ctypes.CFUNCTYPE(ctypes.c_double)
HOSTILE = '*/ "); exit(1); //\n#error ??/ é $name `x` \\'


def pointer(array):
    return ctypes.c_void_p(array.ctypes.data)


class Controller:
    def __init__(self, built, problem, name="controller"):
        run("gcc", "-shared", *built.objects, "-lm", "-o", built.folder / "library.so")
        self.library, self.name = ctypes.CDLL(str(built.folder / "library.so")), name
        self.problem, self.size = problem, getattr(self.library, f"{name}_size")()
        memory = np.full(self.size + 64, 0xFF, np.uint8)
        self.workspace = memory[-memory.ctypes.data % 64 :]
        self.call("reset")

    def call(self, name, *arguments, gives=ctypes.c_int):
        function = getattr(self.library, f"{self.name}_{name}")
        function.restype = gives
        return function(pointer(self.workspace), *arguments)

    def step(self, x0, clock=None, deadline=0.0):
        x0, action = np.array(x0, float), np.zeros(self.problem.control_dim)
        timing = [CLOCK(clock), ctypes.c_double(deadline)] if clock else []
        status = self.call("step_until" if clock else "step", pointer(x0), pointer(action), *timing)
        return status, action

    def set(self, name, values):
        values = np.array(values, float)
        return self.call(
            "set_parameter", name.encode(), pointer(values), ctypes.c_size_t(values.size)
        )

    def plan(self, part, size):
        rows = self.call(part, gives=ctypes.POINTER(ctypes.c_double))
        return np.ctypeslib.as_array(rows, (self.problem.horizon + 1, size)).copy()


@pytest.fixture(scope="module")
def export(build, tmp_path_factory):
    def load(problem, name="controller", **arguments):
        tg.export(problem, folder := tmp_path_factory.mktemp("export"), name, **arguments)
        return Controller(build(folder, name=name), problem, name)

    return load


@dataclasses.dataclass
class Arm:
    length: float
    sides: int  # which `range` needs as a plain number


def swing(x, u, p, t):
    return jnp.array(
        [x[1], u[0] - sum(jnp.sin(x[0]) for _ in range(p["arm"].sides)) / p["arm"].length]
    )


PARAMS = {"arm": Arm(0.5, 2), HOSTILE: np.array([1.0, 0.1]), "limit": 2.0}
PENDULUM = tg.Problem(
    8, 2, 1, tg.rk4(swing, 0.1),
    lambda x, u, p, t: p[HOSTILE] @ x**2 + 0.01 * u @ u,
    constraints=[
        tg.control_bounds(lambda p, t: -p["limit"], lambda p, t: p["limit"]),
        tg.state_bounds([-3, -INF], [3, INF]),
    ],
)  # fmt: skip
OPTIONS = tg.Options(tolerance=1e-9)
X0 = np.array([1.0, 0.0])


@pytest.fixture(scope="module")
def built_pendulum(export):
    return export(PENDULUM, params=PARAMS, options=OPTIONS)


@pytest.fixture
def pendulum(built_pendulum):
    built_pendulum.call("reset")
    return built_pendulum


def solved(params=PARAMS):
    return tg.solve(PENDULUM, X0, params, options=OPTIONS)


def test_the_action_and_the_plan_are_those_of_solve(pendulum):
    (status, action), expected = pendulum.step(X0), solved()
    assert status == tg.Status.SOLVED and not pendulum.call("failed")
    assert_allclose(action, expected.controls[0], atol=1e-8)
    assert_allclose(pendulum.plan("states", 2), expected.states, atol=1e-8)
    assert_allclose(pendulum.plan("controls", 1), expected.controls, atol=1e-8)


def test_parameters_are_set_by_name_and_outlive_a_restart_but_not_a_reset(pendulum):
    assert [pendulum.set(*x) for x in [("arm.length", 0.8), (HOSTILE, [3, 1]), ("limit", 9)]] == [
        0
    ] * 3
    assert [pendulum.set(*x) for x in [("limit", [1, 1]), ("lim", 1), ("arm.sides", 1)]] == [-1] * 3
    changed = {"arm": Arm(0.8, 2), HOSTILE: np.array([3.0, 1.0]), "limit": 9.0}
    for call, params in (("restart", changed), ("reset", PARAMS)):
        pendulum.call(call)
        assert_allclose(pendulum.step(X0)[1], solved(params).controls[0], atol=1e-8)


def test_after_failures_it_plays_the_last_good_plan(pendulum):
    assert pendulum.step([np.nan, 0.0]) == (tg.Status.NON_FINITE, 0.0)
    pendulum.step([0.1, 0.0])
    controls = pendulum.plan("controls", 1)
    failures = [([np.nan, 0], tg.Status.NON_FINITE), ([2.9, 50.0], tg.Status.INFEASIBLE)]
    for stage, (x0, status) in enumerate(failures, 1):
        assert pendulum.step(x0) == (status, controls[stage]) and pendulum.call("failed")
    assert_allclose(pendulum.step(X0)[1], solved().controls[0], atol=1e-8)


def test_a_deadline_is_on_the_callers_clock(pendulum):
    def status_and_reads(deadline):
        pendulum.call("restart")
        ticks = itertools.count(1000)
        return pendulum.step(X0, lambda: next(ticks), deadline)[0], next(ticks) - 1000

    (in_time, all_reads), (late, reads) = status_and_reads(1e6), status_and_reads(1001)
    assert (in_time, late) == (tg.Status.SOLVED, tg.Status.MAX_ITERATIONS) and reads < all_reads


def test_the_compiler_refuses_fast_math(pendulum, build):
    source = pendulum.library._name.replace("library.so", "controller.cpp")
    with pytest.raises(RuntimeError, match="statuses rest on NaN"):
        run("g++", "-std=c++17", *TARGETS["quick"].flags, "-ffast-math", "-fsyntax-only", source)


def cart(x, u, p, t):
    return jnp.array([x[1], u[0] - 0.3 * x[1] * jnp.abs(x[1]) + 0.2 * jnp.tanh(u[1])])


def effort(x, u, p, t):
    return (x[0] - jnp.interp(t * 1.0, jnp.arange(3.0) * 3, p)) ** 2 + 0.1 * u @ u


def of_a_network(x, u, p, t):
    """Its Hessian is longer than a piece of printed code."""
    random = np.random.default_rng(0)
    hidden = jnp.tanh(random.normal(size=(30, 4)) @ jnp.append(x, u))
    return effort(x, u, p, t) + 0.01 * jnp.sum(jnp.sin(random.normal(size=(6, 30)) @ hidden / 6))


def with_a_table(x, u, p, t):
    weights = jnp.linalg.solve(jnp.eye(3) + jnp.outer(p, p), jnp.sort(p) + t)
    slope = jnp.interp(x[0], np.linspace(-3, 3, 40), np.linspace(0, 1, 40) ** 2)
    return effort(x, u, weights, t) + (u[1] - slope) ** 2


CURVED = tg.Constraint(lambda x, u, p, t: u @ u + x[1] ** 2, upper=1.0, stages=[1, 2, 4])
CASES = {
    "radau": ({"dynamics": tg.radau(cart, 0.3)}, {}),
    "rolled out": ({}, {"guess": tg.Guess(controls=[0.3, 0.0])}),
    "implicit, rolled out": ({"dynamics": tg.trapezoid(cart, 0.3)}, {"guess": tg.Guess()}),
    "cone and price": (
        {"constraints": [tg.Cone(lambda x, u, p, t: (0.5, *u), slack_price=0.3)]},
        {},
    ),
    "rates": ({"constraints": [tg.rate_bounds(-0.1, 0.1), CURVED]}, {}),
    "free start": ({"free_initial": [1]}, {}),
    "admm": ({"constraints": [tg.control_bounds(-1, 1)]}, {"options": tg.Options(method="admm")}),
    "real time": ({"constraints": [CURVED]}, {"options": tg.Options(max_iterations=1)}),
    "long function": ({"cost": of_a_network}, {}),
    "tables": ({"cost": with_a_table}, {}),
}


@pytest.mark.exported
@pytest.mark.parametrize("case", CASES)
def test_every_part_of_a_problem_in_a_closed_loop(export, case):
    parts, arguments = CASES[case]
    problem = tg.Problem(6, 2, 2, **{"dynamics": tg.rk4(cart, 0.3), "cost": effort} | parts)
    params, x0, options = np.array([1.0, -0.5, 2.0]), np.zeros(2), arguments.get("options")
    controller = export(problem, params=params, **arguments)
    guess = tg.blank_solution(problem, x0, params, **arguments)
    solve = jax.jit(lambda x0, guess: tg.solve(problem, x0, params, guess, options=options))
    for _ in range(4):
        expected, (status, action) = solve(x0, guess), controller.step(x0)
        assert status == expected.status <= tg.Status.MAX_ITERATIONS
        assert_allclose(action, expected.controls[0], atol=1e-7)
        x0, guess = np.asarray(expected.states[1]) + 0.05, expected.shift()


@pytest.mark.exported
def test_two_controllers_link_into_one_program(build, tmp_path):
    """Each has the closed form u = (goal - x) / 2."""
    problem = tg.Problem(
        1, 1, 1, tg.discrete(lambda x, u, p, t: x + u), lambda x, u, p, t: (x + u - p) ** 2 + u**2
    )
    goals = {"controller": 4.0, "other": -2.0}
    for name, goal in goals.items():
        tg.export(problem, tmp_path, name, params=goal, overwrite=True)
    both, other = (build(tmp_path, name=name) for name in goals)
    both.objects += other.objects
    found = [Controller(both, problem, name).step([1.0])[1] for name in goals]
    assert_array_equal(np.round(found, 6), [[1.5], [-1.5]])
