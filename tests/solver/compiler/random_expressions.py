"""Seeded random expressions, and how the compiler's results for them differ from JAX's.

`python tests/solver/compiler/random_expressions.py 3000` prints the differences in that many.
"""

import functools
import sys
from collections import Counter
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from stage_function import StageFunction, run_once

BATCH = 20  # expressions that share a compilation
LANES, STAGES = 12, 8
AWKWARD = [0.0, -0.0, 0.0, -0.0, 1.0, -1.0, 2.0, 0.5, -3.0, np.inf, -np.inf, np.nan]
SPARSE = np.array([[0.0, 2.0, 0.0], [-1.0, 0.0, 0.0], [0.0, 0.0, 0.0]])
KNOTS, TABLE = np.linspace(-2.1, 2.2, 7), np.array([0.3, 0.0, -1.0, 2.0, 2.5, 0.7, 1.0])


def index(a):
    return jnp.clip(2 * a, -5, 9).astype(int)


def regular(a):
    """A matrix that is never singular, and whose pivots depend on a."""
    a = jnp.sin(jnp.where(jnp.isfinite(a), a, 0.5))
    return jnp.outer(a, a[::-1] + 0.1)[::-1] + 2.5 * np.eye(3)[[1, 2, 0]] + jnp.diag(a) / 3


@jax.custom_jvp
def with_another_slope(a):
    return jnp.sin(a)


with_another_slope.defjvps(lambda dot, result, a: dot * result + jnp.where(a > 0, dot, 0.0))

# Each takes vectors of three entries, and returns one.
ARITHMETIC = {
    "add": jnp.add,
    "subtract": jnp.subtract,
    "multiply": jnp.multiply,
    "divide": jnp.divide,
    "negate": lambda a: -a,
    "from zero": lambda a: 0 - a,
    "reciprocal": lambda a: 1 / a,
    "square": jnp.square,
    "cube": lambda a: a**3,
    "inverse cube": lambda a: a**-3,
    "sqrt": jnp.sqrt,
    "sum": lambda a: jnp.full(3, jnp.sum(a)),
}
EXACT = {
    "maximum": jnp.maximum,
    "minimum": jnp.minimum,
    "abs": jnp.abs,
    "greatest": lambda a: jnp.full(3, jnp.max(a)),
    "where less": lambda a, b, c: jnp.where(a < b, a, c),
    "where logic": lambda a, b, c: jnp.where((a >= b) & (a != c) | ~jnp.isfinite(b), b, c),
    "where any": lambda a, b: jnp.where(jnp.any(a == b), a, b),
    "count": lambda a, b: (-(a > b).astype(int)).astype(float),
    "roll": lambda a: jnp.roll(a, 1),
    "transposed": lambda a, b: jax.lax.reshape(jnp.stack([a, b]), (6,), (1, 0))[1:4],
}
FUNCTIONS = {
    **{
        name: getattr(jnp, name)
        for name in (
            *("sin", "cos", "tan", "exp", "exp2", "expm1", "log", "log2", "log1p", "tanh", "sinh"),
            *("cosh", "arcsin", "arccos", "arctan", "arcsinh", "arccosh", "arctanh", "cbrt"),
            *("arctan2", "power", "hypot", "logaddexp", "cumsum"),
        )
    },
    "angle": lambda a: jnp.arctan2(a, -1.0),
    "angle of a reciprocal": lambda a: jnp.arctan(1 / a),
    "cumprod": lambda a: jnp.cumprod(a) + 0.5,  # under a derivative, JAX's own loses a -0
    "erf": jax.scipy.special.erf,
    "erfc": jax.scipy.special.erfc,
    "rsqrt": jax.lax.rsqrt,
    "sigmoid": jax.nn.sigmoid,
    "sinc": jnp.sinc,
    "dot": lambda a, b: jnp.full(3, a @ b),
    "sparse": lambda a: SPARSE @ a,
    "integer matrix": lambda a: SPARSE.astype(int) @ a,
    "masked": lambda a, b: (a > 0) * b,
    "masked dot": lambda a, b: jnp.full(3, (a > 0) @ b),
    "masked as a whole": lambda a, b: (a[0] > 0) * b,
    "scatter add": lambda a, b: a.at[np.array([2, 2, 7])].add(b),
    "softplus": jax.nn.softplus,
    "scan": lambda a, b: sum(jax.lax.scan(lambda y, x: (jnp.sin(y) + x, y[0]), a, b, reverse=True)),
    "fori_loop": lambda a: jax.lax.fori_loop(0, 3, lambda i, y: jnp.cos(y) + y[i], a),
    "cond": lambda a, b: jax.lax.cond(a[0] > 0, lambda: jnp.log(a[0]) + b, lambda: jnp.sin(b)),
    "switch": lambda a, b: jax.lax.switch(index(a)[0], [jnp.sin, jnp.exp, jnp.negative], b),
    "interp": lambda a: jnp.interp(a, KNOTS, TABLE),
    "interp between": lambda a, b: jnp.interp(a, KNOTS[::3], b),
    "add at": lambda a, b: jnp.sin(a).at[index(b)].add(a),
    "solve": lambda a, b: jnp.linalg.solve(regular(a), jnp.sin(b)),
    "inverse": lambda a: jnp.linalg.inv(regular(a)).sum(axis=0),
    "determinant": lambda a: jnp.full(3, jnp.linalg.det(jnp.kron(np.diag([1, 2]), regular(a)))),
    "cholesky": lambda a: jnp.linalg.cholesky(regular(a) @ regular(a).T).sum(axis=0),
    "custom jvp": lambda a: with_another_slope(a),
}
EXACT_FUNCTIONS = {
    **{name: getattr(jnp, name) for name in ("sign", "floor", "ceil", "rint", "mod")},
    "round": jax.lax.round,
    "relu": jax.nn.relu,
    "clamp": lambda a, b: jax.lax.clamp(-1.0, a, jnp.abs(b)),
    "least": lambda a: jnp.full(3, jnp.min(a)),
    "gather": lambda a: a.at[np.array([2, 0, 5])].get(mode="clip"),
    "take": lambda a: jnp.take(a, np.array([1, 1, 4]), fill_value=-0.0),
    "set": lambda a, b: a.at[1].set(b[0]),
    "pad": lambda a: jnp.pad(a[1:], (1, 0)),
    "mix": lambda a, b: jnp.array([a[0], b[0], 0.0]),
    "stop": jax.lax.stop_gradient,
    "table": lambda a: jnp.asarray(TABLE)[index(a)],
    "pick": lambda a, b: b[index(a)[0]] * np.ones(3),
    "take at": lambda a, b: jnp.take(b, index(a), fill_value=2.0),
    "set at": lambda a, b: jax.lax.dynamic_update_slice(a, b[1:], [index(b)[0]]),
    "whole division": lambda a, b: (index(a) // index(b) + index(b) % index(a)).astype(float),
    "sort": jnp.sort,
    "positions": lambda a: jnp.array([a.argmax(), a.argmin(), a.argsort()[1]], float),
}
# XLA's result for these depends on the code around them, so they are compared with what they mean.
MEANINGS = {
    "masked": lambda a, b: jnp.where(a > 0, b, 0.0),
    "masked dot": lambda a, b: jnp.full(3, jnp.where(a > 0, b, 0.0).sum()),
    "masked as a whole": lambda a, b: jnp.where(a[0] > 0, b, 0.0),
    "sum": lambda a: jnp.full(3, jnp.sum(jax.lax.optimization_barrier(a))),
}
OPERATIONS = ARITHMETIC | EXACT | FUNCTIONS | EXACT_FUNCTIONS
OF_TWO = {"add", "subtract", "multiply", "divide", "maximum", "minimum", "mod"}
OF_TWO |= {"arctan2", "power", "hypot", "logaddexp"}
FOR_GRAPHS = [*OPERATIONS, *ARITHMETIC, *ARITHMETIC, *["multiply", "angle", "subtract"] * 4]


class Expression(NamedTuple):
    name: str  # an operation, "z", "p", "t" or "constant"
    operands: Any = ()
    wobble: Any = None  # how rounding errors might fall

    def __str__(self):
        if self.name == "constant":
            return str(self.operands)
        return self.name + (f"({', '.join(map(str, self.operands))})" if self.operands else "")

    def is_constant(self):
        if self.name in OPERATIONS:
            return all(operand.is_constant() for operand in self.operands)
        return self.name == "constant"

    def uses(self, names):
        inner = self.name in OPERATIONS and any(operand.uses(names) for operand in self.operands)
        return inner or self.name in names

    def __call__(self, z, p, t, error=None, spoilt=None):
        """With an `error`, each rounded result is off by about that share. `spoilt` collects
        whether a zero met a NaN or an infinity in a product, where a constant zero would win, and
        whether one met a function that is SINGULAR."""
        if self.name not in OPERATIONS:
            leaves = {"z": z, "p": p, "t": t - np.arange(3.0), "constant": self.operands}
            return jnp.asarray(leaves[self.name])
        operands = [operand(z, p, t, error, spoilt) for operand in self.operands]
        ours = error is None and spoilt is None
        result = (OPERATIONS if ours else OPERATIONS | MEANINGS)[self.name](*operands)
        if spoilt is not None and self.name in PRODUCTS:
            has_zero = self.name in WITH_ZEROS or jnp.any(jnp.array(operands) == 0)
            spoilt.append(jnp.array([has_zero & jnp.isnan(result).any(), False]))
        if spoilt is not None and self.name in SINGULAR:
            spoilt.append(jnp.array([False, jnp.any(operands[0] == 0)]))
        if spoilt is not None and self.name in ("erf", "erfc"):  # JAX's slope at infinity is NaN
            spoilt.append(jnp.array([False, jnp.isinf(operands[0]).any()]))
        if error is None or self.is_constant() or self.name in EXACT | EXACT_FUNCTIONS:
            return result
        return result * (1 + error @ self.wobble)


WITH_ZEROS = {"sparse", "integer matrix"}
PRODUCTS = {"multiply", "divide", "dot", "cumprod", "hypot", "sinc", *WITH_ZEROS}
# At zero, JAX's formulas for their derivatives may hold 0 * NaN, which only a graph takes as zero.
SINGULAR = {"arctan2", "power", "sinc"}
# In XLA every entry that enters these counts as used, so it may find NaN where a graph does not.
OPAQUE = {"scan", "fori_loop", "cond", "switch", "interp", "interp between", "add at", "set at"}
OPAQUE |= {"pick", "take at", "sort", "solve", "inverse", "determinant", "cholesky"}
TRANSPOSED = np.arange(9).reshape(3, 3).T.ravel()
ERRORS = np.concatenate([np.zeros((1, 2)), 1e-13 * np.eye(2), -1e-13 * np.eye(2)])


def draw(random, names, depth):
    if depth == 0 or (depth < 3 and random.random() < 0.2):
        name = random.choice(["z", "p", "t", "constant"], p=[0.5, 0.17, 0.05, 0.28])
        numbers = np.resize(numbers_of(random, random.choice([1, 3]), 0.7), 3)
        return Expression(str(name), numbers.tolist() if name == "constant" else ())
    name = str(random.choice(names))
    code = getattr(OPERATIONS[name], "__code__", None)
    ours = code is not None and code.co_name == "<lambda>"
    count = code.co_argcount if ours else 1 + (name in OF_TWO)
    operands = [draw(random, names, depth - 1) for _ in range(count)]
    if name in ("add", "subtract", "scatter add", "sum") and any(map(may_be_all_zeros, operands)):
        return draw(random, names, depth)  # XLA takes -0 + 0 as -0 or as 0, as its passes fall
    if name.startswith("masked") and operands[0].is_constant():
        return draw(random, names, depth)  # a constant mask is a constant zero, as in "sparse"
    if name == "subtract" and str(operands[0]) == str(operands[1]):
        return draw(random, names, depth)  # only a graph sees that the slope of z - z is zero
    return Expression(name, operands, random.standard_normal((2, 3)))


def may_be_all_zeros(expression):
    return expression.is_constant() and not (
        expression.name == "constant" and any(expression.operands)
    )


def numbers_of(random, shape, awkward_share):
    plain = random.standard_normal(shape)
    return np.where(random.random(shape) < awkward_share, random.choice(AWKWARD, shape), plain)


def inputs(random):
    """The lanes grow more awkward. In the even ones z is finite, as it is in any solve."""
    share = np.linspace(0, 1, LANES)[:, None, None]
    z = numbers_of(random, (LANES, STAGES, 3), share)
    z[::2] = np.nan_to_num(z[::2], nan=0.0, posinf=1.0, neginf=-1.0)
    return z, numbers_of(random, (LANES, 1, 3), share)[:, 0]


def everywhere(function):
    """Maps a function of (z, p, t) over lanes and stages."""
    return lambda z, p: jax.vmap(jax.vmap(function, (0, None, 0)), (0, 0, None))(
        z, p, np.arange(STAGES)
    )


def forward(function, z):
    value, linear = jax.linearize(function, z)
    return value, jax.vmap(linear)(np.eye(3))


def reverse(function, z):
    return jax.value_and_grad(function)(z)


def second(function, z):
    gradient, linear, value = jax.linearize(lambda z: reverse(function, z)[::-1], z, has_aux=True)
    return value, jnp.append(gradient, jax.vmap(linear)(np.eye(3)))


def no_derivative(function, z):
    return function(z), jnp.zeros(1)


def in_parameters(function, z, p):
    """The slope in p of the value plus the sum of its gradient in z."""

    def total(p):
        value, gradient = reverse(lambda z: function(z, p), z)
        return value + gradient.sum(), value

    return jax.grad(total, has_aux=True)(p)[::-1]


# All but forward differentiate the first entry alone, which leaves the others unused.
MODES = [forward, reverse, in_parameters, forward, reverse, second]


def results_of(mode, expression, z, p, *rest):
    if mode is in_parameters:
        value, derivative = mode(lambda z, p: expression(z, p, *rest), z, p)
    else:
        value, derivative = mode(lambda z: expression(z, p, *rest), z)
    return {"value": value.ravel(), "derivative": derivative.ravel()}


def by_jax(mode, expression):
    """The results under each of the ERRORS."""

    def at(z, p, t):
        errors = jax.lax.optimization_barrier(ERRORS)
        return jax.vmap(lambda error: results_of(mode, expression, z, p, t, error))(errors)

    return everywhere(at)


def is_spoilt(expression):
    def at(z, p, t):
        spoilt = []
        expression(z, p, t, spoilt=spoilt)
        return functools.reduce(jnp.logical_or, spoilt, jnp.zeros(2, bool))

    return everywhere(at)


def by_graph(mode, function):
    names = {forward: ["columns"], reverse: ["gradient"], second: ["gradient", "hessian"]}[mode]

    def of_lane(z, p):
        found = function.on_graph("value", *names)(z, p)
        return {"value": found["value"], "derivative": jnp.hstack([found[x] for x in names])}

    return jax.vmap(of_lane)


def by_jax_through_the_graph(function):
    """As a solution's derivative has it: JAX transposes the tangent of the graph's gradient.
    Each stage is a lane of its own here, with t as a fourth parameter."""
    traced = StageFunction(lambda z, p, _: function(z, p[:3], p[3]), 3, np.ones(4), 1)
    of_lane = traced.on_graph("value", "gradient")

    def total(p, z, t):
        found = of_lane(z[None], jnp.append(p, t))
        return found["value"].sum() + found["gradient"].sum(), found["value"][0]

    def at_stage(z, p, t):
        derivative, value = jax.grad(total, has_aux=True)(p, z, t)
        return {"value": value, "derivative": derivative}

    return everywhere(at_stage)


def ways_to_evaluate(mode, expression):
    """On the graph, by plain JAX, and by JAX as backend="jax" has it."""

    def function(*arguments):
        return expression(*arguments) if mode is forward else expression(*arguments)[0]

    traced = StageFunction(function, 3, np.ones(3), STAGES)
    by_xla = everywhere(functools.partial(results_of, mode, traced.guarded))
    ours = by_jax_through_the_graph(function) if mode is in_parameters else by_graph(mode, traced)
    return ours, by_jax(mode, function), is_spoilt(expression), by_xla


def close(a, b, tolerance):
    return np.isclose(a, b, rtol=tolerance, atol=tolerance * 1e-3, equal_nan=True)


def compare(tally, expression, what, found, expected, where, z, p):
    """Counts the entries compared, and describes the first that differs."""
    wrong = where & ~close(found, expected, 1e-7)
    tally["numbers"] += int(np.broadcast_to(where, wrong.shape).sum())
    if not wrong.any():
        return []
    lane, t, _ = at = tuple(np.argwhere(wrong)[0])
    return [
        f"{what} of {expression} at z = {z[lane, t].tolist()}, p = {p[lane].tolist()}, t = {t}: "
        f"entry {at[2]} is {found[at]}, not {expected[at]}"
    ]


def every(flags):
    return flags.all(axis=2, keepdims=True)


def trusted(results):
    """JAX's results, and where rounding errors hardly move them."""
    return results[:, :, 0], close(results, results[:, :, :1], 1e-9).all(axis=2)


def graph_differences(seed, tally):
    random = np.random.default_rng([seed, 0])
    expressions = [draw(random, FOR_GRAPHS, 3) for _ in range(BATCH)]
    z, p = inputs(random)
    ways = [ways_to_evaluate(MODES[i % len(MODES)], f) for i, f in enumerate(expressions)]
    results = run_once(lambda z, p: jax.tree.map(lambda way: way(z, p), ways), z, p)

    differences, finite = [], every(np.isfinite(z))
    for expression, (graph, plain, flags, xla) in zip(expressions, results, strict=True):
        check = functools.partial(compare, tally, expression, z=z, p=p)
        spoilt, singular = np.split(flags, 2, axis=2)
        steady = every(trusted(plain["value"])[1])
        for name in graph:
            expected, where = trusted(plain[name])
            where &= steady & ~spoilt
            if name == "derivative":  # JAX's structural zero times an infinity is NaN; a graph's, 0
                where &= np.isfinite(expected) & every(~np.isnan(graph["value"]))
            if expected.shape[2] == 12:  # a mirrored Hessian has a NaN's row in its column too
                where[..., 3:] &= np.isfinite(expected[..., 3:])[..., TRANSPOSED]
            differences += check(name, graph[name], expected, where)
            differences += check(f"guarded {name}", xla[name], expected, where & finite)
        usable = [every(np.isfinite(np.concatenate([*x.values()], axis=2))) for x in (graph, xla)]
        excused = singular | (usable[0] & expression.uses(OPAQUE))
        differences += check("finiteness", *usable, steady & finite & ~excused)
        tally["expressions"] += 1
    return differences


if __name__ == "__main__":
    count, first_seed = int(sys.argv[1]), int(sys.argv[2]) if len(sys.argv) > 2 else 0
    totals = Counter(differences=0)
    for seed in range(first_seed, first_seed + count // BATCH):
        for line in graph_differences(seed, totals):
            print(f"seed {seed}: {line}", flush=True)
            totals["differences"] += 1
        jax.clear_caches()
    print(dict(totals))
    sys.exit(totals["differences"] > 0)
