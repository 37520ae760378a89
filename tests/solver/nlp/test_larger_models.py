"""Models with loops, tables, networks and MJX: their optima, and their gradients."""

from contextlib import nullcontext

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from problems import larger

import turbompc_gym as tg

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

OPTIMA = {"race_car": 2.74310302, "mjx_cart_pole": 17.4888115}  # IPOPT's
SLOW = ("race_car", "race_car_table", "mjx_reacher", "network")


@pytest.mark.parametrize(
    "name", ["mjx_cart_pole", *(pytest.param(name, marks=pytest.mark.slow) for name in SLOW)]
)
def test_it_is_solved_without_a_warning_and_its_gradient_matches_differences(name):
    problem, x0, p = getattr(larger, name)()

    @jax.jit
    def solve(p, guess):
        def speed(p):
            solution = tg.solve(problem, x0, p, guess, options=tg.Options(tolerance=1e-10))
            return solution.states[problem.horizon // 2] @ np.ones(len(x0)), solution

        return jax.value_and_grad(speed, has_aux=True)(p)

    (_, solution), slope = solve(p, tg.solver.blank_solution(problem, x0, p))
    assert solution.status == tg.Status.SOLVED
    if name in OPTIMA:
        assert_allclose(solution.cost, OPTIMA[name], rtol=1e-5)
    (above, _), (below, _) = (solve(p + step, solution)[0] for step in (1e-6, -1e-6))
    assert_allclose(slope, (above - below) / 2e-6, rtol=1e-4)


def test_a_function_that_does_not_fit_takes_no_other_with_it():
    def cost(x, u, p, t):
        return jnp.sum(jax.lax.lgamma(2 + x**2)) + jnp.cosh(u[0])

    problem = tg.Problem(3, 1, 1, tg.discrete(lambda x, u, p, t: jnp.arctan(x) + u), cost)
    with pytest.warns(tg.SlowPathWarning, match="^cost .*`lgamma`") as told:
        text = jax.jit(lambda x0: tg.solve(problem, x0).cost).lower(1.0).as_text()
    assert len(told) == 1
    assert "lgamma" in text and "atan" not in text


def test_a_network_runs_as_products_over_all_lanes_and_stages():
    problem, x0, p = larger.network()
    solve = jax.jit(jax.vmap(lambda x0: tg.solve(problem, x0, p).cost))
    text = solve.lower(np.tile(x0, (7, 1))).as_text()
    products = [line for line in text.splitlines() if "dot_general" in line and "64x64" in line]
    assert products and all("7x20x" in line or "x7x20" in line for line in products)


@pytest.mark.parametrize("backend", ["auto", pytest.param("jax", marks=pytest.mark.slow)])
def test_a_table_in_params_has_a_gradient_where_it_is_read(backend):
    """The state is held at 1.25, and the best control is the table's value there."""

    def cost(x, u, p, t):
        return (u[0] - jnp.interp(x[0], np.arange(50.0), jnp.exp(p))) ** 2

    problem = tg.Problem(1, 1, 1, tg.discrete(lambda x, u, p, t: x), cost)
    options = tg.Options(backend=backend)

    def control(table):
        return tg.solve(problem, 1.25, table, options=options).controls[0, 0]

    table, expected = np.linspace(0, 1, 50), np.zeros(50)
    expected[1:3] = np.exp(table[1:3]) * [0.75, 0.25]
    assert_allclose(jax.jit(jax.grad(control))(table), expected, atol=1e-7)


BALL = """<mujoco><option timestep="0.02" {}/><worldbody><geom type="plane" size="1 1 .1"/>
<body pos="0 0 .1"><joint name="up" type="slide"/><geom size=".1" mass="1" condim="1"
solref=".1 1"/></body></worldbody><actuator><motor joint="up"/></actuator></mujoco>"""


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["", 'iterations="1" ls_iterations="4"'], ids=["loop", "graph"])
def test_a_plan_in_contact_is_what_mujoco_simulates(solver):
    """A ball is pressed into a soft floor. MJX's own solver is a loop, unless it has one turn."""
    import mujoco

    xml = BALL.format(solver)
    dynamics = larger.through_mjx(xml)
    problem = tg.Problem(6, 2, 1, dynamics, lambda x, u, p, t: 1e6 * (x[0] + 0.01) ** 2 + u @ u)
    options = tg.Options(hessian="auto" if solver else "gauss_newton")
    with nullcontext() if solver else pytest.warns(tg.SlowPathWarning, match="`while`"):
        plan = tg.solve(problem, [-0.005, 0.0], 1.0, options=options)
    assert plan.status == tg.Status.SOLVED and np.abs(plan.controls).max() > 0.1

    model = mujoco.MjModel.from_xml_string(xml)
    data = mujoco.MjData(model)
    data.qpos = -0.005
    for control, state in zip(plan.controls, plan.states[1:], strict=False):
        data.ctrl = control
        mujoco.mj_step(model, data)
        assert data.ncon == 1
        assert_allclose(np.r_[data.qpos, data.qvel], state, atol=1e-5)
