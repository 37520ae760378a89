"""Signed zeros, and zeros times NaN, have one outcome: on a graph, in XLA and in a derivative."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import erf, erfinv
from numpy.testing import assert_allclose

import turbompc_gym as tg
from turbompc_gym.solver.qp.data import PrimalDual
from turbompc_gym.solver.transcription.cache import prepare
from turbompc_gym.solver.transcription.evaluation import Evaluator

pytestmark = pytest.mark.filterwarnings("error")

BACKENDS = ["auto", pytest.param("jax", marks=pytest.mark.slow)]
FIRST = np.array([1.0, 0.0])


def aiming_at(target):
    """The state is held, so the best control is the target."""
    held = tg.discrete(lambda x, u, p, t: x)
    return tg.Problem(1, 2, 1, held, lambda x, u, p, t: (u[0] - target(x, p)) ** 2)


def slopes(target, x, p):
    """The cost's slope in u at u = 0 is -2 target. Returns the target by graph and by XLA, each
    with its derivative in p; and checks that no other derivative is spoilt."""
    prepared, theta = prepare(aiming_at(target), p, solve=print)
    z = jnp.tile(jnp.append(jnp.array(x), 0.0), (2, 1))
    names = ["cost", "gradient", "hessian"]

    def both(theta, z):
        point = PrimalDual(z, z[1:, :2], z[:, :0])

        def target_of(p, native):
            arrays = Evaluator(prepared.nlp, (p, *theta[1:]), native).differentiable(names, point)
            return arrays.gradient[0, 2] / -2, arrays

        return [jax.value_and_grad(target_of, has_aux=True)(theta[0], x) for x in (True, False)]

    compiled = jax.jit(both, compiler_options={"xla_backend_optimization_level": 0})
    ((found, graph), slope), ((in_xla, xla), slope_in_xla) = compiled(theta, z)
    for name in names:
        assert np.isfinite(getattr(graph, name)).all()
        assert_allclose(getattr(graph, name), getattr(xla, name), rtol=1e-12, atol=1e-12)
    assert_allclose(slope, slope_in_xla, rtol=1e-12)
    return found, in_xla, slope


SIGNED = {
    "0 - y": lambda np, x: np.arctan2(0 - x[1], 0 - x[0]),
    "-y": lambda np, x: np.arctan2(-x[1], -x[0]),
    "-a - b": lambda np, x: np.arctan2(-x[0] - (x[1] - 1), -x[0]),
    "a constant -0": lambda np, x: np.arctan2(-0.0, -x[0]),
    "0 times a negative": lambda np, x: np.arctan2(0.0 * -x[0], -x[0]),
    "a rotation": lambda np, x: np.arctan2(*(np.array([[0.0, -1.0], [-1.0, 0.0]]) @ x)),
    "a maximum": lambda np, x: np.arctan2(np.max(np.array([-x[1], x[1]])), -x[0]),
    "a whole quotient": lambda np, x: np.floor(49 * x[0] / (49 + x[1])),
}


@pytest.mark.parametrize("name", SIGNED)
def test_a_zero_keeps_its_sign(name):
    expected = SIGNED[name](jnp, jnp.array(FIRST))  # one operation at a time, with no compiler
    found = slopes(lambda x, p: p * SIGNED[name](jnp, x), FIRST, 1.0)
    assert_allclose(found, [expected] * 3, rtol=1e-12)


UNUSED = {
    "never read": lambda x, p: jnp.sqrt(p**2 * x)[0],
    "in a product": lambda x, p: p * FIRST @ jnp.sqrt(x),
    "in a product with integers": lambda x, p: p * (np.array([1, 0]) @ jnp.sqrt(x)),
    "masked": lambda x, p: p * jnp.sum((x > 0) * jax.lax.stop_gradient(jnp.sqrt(x))),
    "masked in a product": lambda x, p: p * ((x > 0) @ jax.lax.stop_gradient(jnp.sqrt(x))),
    "masked as a whole": lambda x, p: (
        2 * p + jnp.sum((x[0] < 0) * jax.lax.stop_gradient(jnp.sqrt(x)))
    ),
    "in a sum": lambda x, p: jnp.sum(FIRST * jnp.log(jnp.exp(p * jnp.sqrt(x)))),
    "in a running product": lambda x, p: p * jnp.cumprod(jnp.sqrt(x))[0],
    "only compared": lambda x, p: (lambda y: jnp.where(y[1] > 0, 0.0, y[0]))(jnp.sqrt(p**2 * x)),
    "in a call": lambda x, p: jax.jit(jax.checkpoint(jnp.sqrt))(p**2 * x)[0],
    "with a custom derivative": lambda x, p: jax.scipy.special.logit(
        jax.nn.sigmoid(2 * p) * (x + 1) / 5
    )[0],
    "a quotient": lambda x, p: jnp.sum(8 * p * FIRST / (x + np.array([0.0, 1.0]))),
    "a root of zero": lambda x, p: jnp.sum(jnp.sqrt(p**2 * FIRST * x)),
    "a root of the stage alone": lambda x, p: p * jnp.sum(jnp.sqrt(jnp.array([x[0], 0.0]))),
    "an undefined constant": lambda x, p: p * FIRST @ (x - np.array([2.0, np.nan])),
}


@pytest.mark.parametrize("name", UNUSED)
def test_an_entry_that_cannot_change_the_result_cannot_spoil_it(name):
    assert_allclose(slopes(UNUSED[name], [4.0, -1.0], 1.5), [3, 3, 2], rtol=1e-12)


def test_an_unused_entry_of_a_special_function_does_not_spoil_it():
    with pytest.warns(tg.SlowPathWarning, match="erf_inv"):
        found = slopes(lambda x, p: erfinv(erf(p * x))[0] + erfinv(2 * p * x)[1], [1.0, 0.0], 1.5)
    assert_allclose(found, [1.5, 1.5, 1], rtol=1e-12)


def test_a_parameter_at_a_singular_point_does_not_spoil_the_derivatives_in_the_variables():
    def target(x, p):
        return jnp.sum(jnp.sqrt(jnp.array([x[0], p])))

    assert_allclose(slopes(target, [4.0, -1.0], 0.0)[:2], [2, 2], rtol=1e-12)
    assert_allclose(slopes(target, [4.0, -1.0], 1.0), [3, 3, 0.5], rtol=1e-12)


def test_a_custom_derivative_keeps_the_entries_that_only_it_uses():
    swapped = jax.custom_jvp(lambda v: v)
    swapped.defjvp(lambda primals, tangents: (swapped(*primals), tangents[0][::-1]))
    found = slopes(lambda x, p: swapped(jnp.sqrt(x * p))[0], [4.0, 9.0], 1.0)
    assert_allclose(found, [2, 2, 1.5], rtol=1e-12)


def test_an_entry_that_only_a_second_derivative_uses_is_kept():
    prepared, theta = prepare(aiming_at(lambda x, p: jnp.sinc(2 * x)[0]), None, solve=print)
    curvature = jax.jit(jax.hessian(lambda z: prepared.nlp.cost(theta, z, 0)))(np.zeros(3))
    assert_allclose(curvature[0, 0], -8 * np.pi**2 / 3, rtol=1e-12)


@pytest.mark.parametrize("backend", BACKENDS)
def test_whole_solves_and_their_gradients(backend):
    """The third term has a zero that is a parameter, and so no constant: zero times NaN is NaN."""
    problem = aiming_at(
        lambda x, p: (
            jnp.arctan2(0 - (x[1] + 1), 0 - x[0])
            + p[0] * FIRST @ jnp.sqrt(x)
            + p[1] * jnp.log(x[0] - 2)
        )
    )

    def control(p, x0):
        solution = tg.solve(problem, x0, p, options=tg.Options(backend=backend))
        return solution.controls[0, 0], solution.status

    solve = jax.jit(jax.value_and_grad(control, has_aux=True))
    (found, status), gradient = solve(np.array([1.5, 0.0]), np.array([4.0, -1.0]))
    assert status == tg.Status.SOLVED
    assert_allclose([found, *gradient], [np.pi + 3, 2, np.log(2)], rtol=1e-6)
    assert solve(np.array([1.5, 0.0]), np.array([1.0, -1.0]))[0][1] == tg.Status.NON_FINITE
