"""The compiler agrees with JAX, or declines and says so."""

import re
import warnings
from collections import Counter

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from random_expressions import graph_differences

import turbompc_gym as tg
from turbompc_gym.solver.compiler.flatten import Depends, Value, flatten, run
from turbompc_gym.solver.compiler.graph import Graph
from turbompc_gym.solver.compiler.rules.indexing import MISSING, gather_addresses, scatter_addresses
from turbompc_gym.solver.compiler.rules.table import has_rule
from turbompc_gym.solver.qp.data import PrimalDual
from turbompc_gym.solver.transcription import degree
from turbompc_gym.solver.transcription.cache import prepare
from turbompc_gym.solver.transcription.evaluation import OF_COST, Evaluator

pytestmark = pytest.mark.filterwarnings("error")

BACKENDS = ["auto", pytest.param("jax", marks=pytest.mark.slow)]


def seeds(quick, total):
    return [
        seed if seed < quick else pytest.param(seed, marks=pytest.mark.slow)
        for seed in range(total)
    ]


@pytest.mark.parametrize("seed", seeds(2, 10))
def test_graphs_of_random_expressions_match_jax(seed):
    tally = Counter()
    assert graph_differences(seed, tally) == []
    assert tally["numbers"] > 500 * tally["expressions"] > 0


def test_an_odd_power_of_a_constant_zero_keeps_its_sign():
    graph = Graph()
    powers = [graph.power(graph.constant(-0.0), exponent) for exponent in (-3, -2)]
    assert [graph.values[node] for node in powers] == [-np.inf, np.inf]


INDICES = [
    (np.array([[2, -1], [9, 0]]),),
    (slice(None), np.array([3, 4]), slice(1, None)),
    (np.array([0, 1, 7]), slice(None), np.array([4, 0, 1])),
]


@pytest.mark.parametrize("mode", ["clip", "fill"])
@pytest.mark.parametrize("index", [*INDICES, "batched"], ids=str)
def test_the_addresses_of_a_gather_and_a_scatter_are_those_of_xla(index, mode):
    array = np.arange(60.0).reshape(3, 4, 5)

    def read(array):
        if index == "batched":
            return jnp.take_along_axis(
                array, np.arange(30).reshape(3, 2, 5) % 5, 1, mode=mode, fill_value=MISSING
            )
        return jnp.asarray(array).at[index].get(mode=mode, fill_value=MISSING)

    def find(function, name):
        operations = []
        flatten(jax.make_jaxpr(function)(array), [Value(array, Depends.POINT)], operations)
        (found,) = (operation for operation in operations if operation.name == name)
        return found, np.asarray(run(operations, {}, found.operands[1:2])[0])

    gather, indices = find(read, "gather")
    addresses = gather_addresses(array.shape, indices, gather.equation.params)
    assert_array_equal(addresses.ravel(), jax.jit(read)(array).ravel())

    counts = jax.grad(lambda array: read(array).sum())
    scatter, indices = find(counts, "scatter-add")
    addresses = scatter_addresses(
        array.shape, indices, scatter.operands[2].aval.shape, scatter.equation.params
    )
    assert_array_equal(
        np.bincount(addresses[addresses != MISSING], minlength=60), jax.jit(counts)(array).ravel()
    )


def test_no_rule_takes_an_equation_with_a_parameter_that_it_does_not_know():
    def linear(z):
        moved = jnp.pad(jnp.tile(z, 2), 1)[::-1][np.array([1, 2, 3])].at[1].add(z[0])
        return jnp.eye(3) @ jnp.where(np.arange(3) > 0, jnp.cumsum(moved / 2), -z.sum())

    jaxpr = jax.make_jaxpr(linear)(np.ones(3))
    assert degree.has_degree(degree.analyse(jaxpr.jaxpr, [degree.VARIABLE])[0], 1)
    operations = []
    flatten(jaxpr, [Value(None, Depends.POINT)], operations, calls={})
    assert len(operations) > 12
    for i, operation in enumerate(operations):
        equations = list(jaxpr.eqns)
        equations[i] = equations[i].replace(params={**equations[i].params, "novelty": 1})
        changed = jaxpr.jaxpr.replace(eqns=equations)
        steps = []
        flatten(
            changed,
            [Value(None, Depends.POINT)],
            steps,
            [Value(c, Depends.NOTHING, c) for c in jaxpr.consts],
        )
        (declined,) = (step for step in steps if step.place == (i,))
        assert not has_rule(declined)
        if operation.results[0].depends == Depends.POINT:
            assert degree.analyse(changed, [degree.VARIABLE]) == [None]


def add(x, u, p, t):
    return x + u


def with_cost(cost):
    return tg.Problem(2, 1, 1, tg.discrete(add), lambda x, u, p, t: jnp.sum(cost(u, p, t)))


def slope(problem, params=None):
    """Of the cost at x = u = 1 in each stage, by the path that a native solve takes."""
    prepared, theta = prepare(problem, params, solve=print)
    point = PrimalDual(jnp.ones((3, 2)), jnp.ones((2, 1)), jnp.ones((3, 0)))
    names = ["gradient", "constraint_gradient"]
    arrays = jax.jit(
        lambda theta: Evaluator(prepared.nlp, theta, True).for_a_step(names, point, True, OF_COST)
    )(theta)
    assert_array_equal(arrays.constraint_gradient[0], [1, 1])
    return arrays.gradient[:2, 1]


@pytest.mark.parametrize("backend", BACKENDS)
def test_constants_that_only_jax_can_make_are_right_in_a_solve(backend):
    def target():
        return jnp.ones(1).at[0].apply(jnp.exp) + jax.random.normal(jax.random.key(0), (1,))

    problem = with_cost(lambda u, p, t: jnp.cosh(u - target()))
    solution = tg.solve(problem, 0.0, options=tg.Options(backend=backend))
    assert solution.status == tg.Status.SOLVED
    assert_allclose(
        solution.controls[0], np.e + jax.random.normal(jax.random.key(0), (1,)), rtol=1e-6
    )


KEY = jax.random.key(3)


@pytest.mark.parametrize(
    "noise",
    [
        lambda p, t: jax.random.uniform(jax.random.fold_in(KEY, t)),
        lambda p, t: jax.random.uniform(p) + jax.random.randint(jax.random.PRNGKey(1), (), 0, 9),
        lambda p, t: jnp.int32(2**30) * 4 + 3,
        lambda p, t: ((t + 3) * 6364136223846793005 + 1) % 11,
    ],
    ids=[
        "closed over, for each stage",
        "in params, and of the older kind",
        "an overflow",
        "a hash",
    ],
)
def test_random_numbers_and_integer_arithmetic_stay_on_the_fast_path(noise):
    found = slope(with_cost(lambda u, p, t: noise(p, t) * jnp.exp(u - 1)), KEY)
    assert_allclose(found, [noise(KEY, t) for t in jnp.arange(2)], rtol=1e-12)


def test_an_integer_in_params_keeps_all_its_digits():
    problem = with_cost(lambda u, p, t: (p + t) % 10 * jnp.exp(u - 1))
    assert_allclose(slope(problem, np.int64(10**18 + 3)), [3, 4], rtol=1e-12)


@pytest.mark.parametrize("dtype", [int, bool, np.float32, np.uint8])
def test_a_matrix_of_any_real_type_stays_on_the_fast_path(dtype):
    matrix = np.array([[1], [0], [1]], dtype)
    problem = with_cost(lambda u, p, t: jnp.exp(matrix @ u - 1) + jnp.exp(p @ u - 1))
    assert_allclose(slope(problem, matrix), 4, rtol=1e-12)


def through_a_reference(u):
    reference = jax.new_ref(jnp.zeros(1))
    reference[...] = u**3
    return reference[...]


DECLINED = {
    "`scatter` with its parameter `update_jaxpr`": lambda u: (
        u + jax.lax.stop_gradient(u).at[0].apply(jnp.exp) * u / np.e + u
    ),
    "`while`": lambda u: jax.lax.while_loop(
        lambda y: y[0] < 2 + 0 * u[0], lambda y: (y[0] + 1, y[1] * u), (0.0, u)
    )[1],
    "`convert_element_type` on float32": lambda u: u.astype(np.float32) ** 3,
    "`lgamma`": lambda u: u**3 + jax.lax.lgamma(u) + np.euler_gamma * u,
    "a very large integer": lambda u: u**3 * (jnp.where(u > 0, 2**60 + 1, 0) - 2**60),
    "a mutable array": through_a_reference,
}


@pytest.mark.parametrize("reason", DECLINED)
def test_a_function_that_leaves_the_fast_path_is_right_and_is_named_once(reason):
    problem = with_cost(lambda u, p, t: DECLINED[reason](u))
    message = (
        rf"^cost \(<lambda>, test_compiler.py:\d+\) leaves the fast path .*{re.escape(reason)}"
    )
    with pytest.warns(tg.SlowPathWarning, match=message) as told:
        assert_allclose(slope(problem), 3, rtol=1e-6)
    assert len(told) == 1


def test_a_whole_solve_tells_once_and_the_warning_can_be_an_error():
    problem = with_cost(lambda u, p, t: DECLINED["`while`"](u - 1) * (u - 1) + u**2)
    solve = jax.jit(jax.grad(lambda x0: tg.solve(problem, x0).cost))
    with pytest.raises(tg.SlowPathWarning):
        solve.lower(1.0)
    with warnings.catch_warnings(record=True) as told:
        warnings.simplefilter("always")
        solve.lower(1.0)
        slope(problem, 1.0)
    assert [(w.category, w.filename) for w in told] == [(tg.SlowPathWarning, __file__)]
