"""Whatever `params` is made of, a change is seen, and a traced value has a derivative."""

import copy
import dataclasses
import functools
import logging
import math
import operator
import pickle
import threading
from types import ModuleType, SimpleNamespace

import cloudpickle
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import turbompc_gym as tg
from turbompc_gym.solver.transcription.cache import prepare

pytestmark = pytest.mark.filterwarnings("error")


def add(x, u, p, t):
    return x + u


def distance(x, u, p, t):
    return x @ x


def weighted(weight):
    """From x = 1, its control is -1 / (1 + r), where r = weight(p)."""
    return tg.Problem(1, 1, 1, tg.discrete(add), lambda x, u, p, t: weight(p) * u @ u, distance)


def control(problem, params, backend="auto"):
    return tg.solve(problem, 1.0, params, options=tg.Options(backend=backend)).controls[0, 0]


def seen(problem, params):
    """The weight that a solve would use, and the trace that it would run."""
    prepared, theta = prepare(problem, params, solve=print)
    return prepared.nlp.cost(theta, np.ones(2), 0), prepared.nlp


class Plain:
    def __init__(self, r, **others):
        self.r = r
        vars(self).update(others)

    @property
    def weight(self):
        return self.doubled() / 2

    def doubled(self):
        return 2 * self.r


class Slotted:
    __slots__ = ("__hidden", "r", "unset")

    def __init__(self, r):
        self.r, self.__hidden = r, 1.0

    @property
    def weight(self):
        return self.r * self.__hidden


@dataclasses.dataclass
class Data:
    r: float
    label: str = "weights"

    @functools.cached_property
    def weight(self):
        return self.r


@dataclasses.dataclass(frozen=True, slots=True)
class Frozen:
    r: np.ndarray

    def __post_init__(self):
        assert not isinstance(self.r, jax.ShapeDtypeStruct)


class Dotted(dict):
    __getattr__ = dict.__getitem__


class Listed(list):
    pass


HOLDERS = {
    "a subclass of dict": (lambda r: Dotted(name="cart", r=r), lambda p: p.r),
    "a subclass of list": (lambda r: Listed([0.0, r]), lambda p: p[1]),
    "plain": (Plain, lambda p: p.weight),
    "slots": (Slotted, lambda p: p.weight),
    "dataclass": (Data, lambda p: p.weight),
    "frozen, with an array": (lambda r: Frozen(r * np.ones(2)), lambda p: p.r[1]),
    "namespace": (lambda r: SimpleNamespace(r=r), lambda p: p.r),
    "nested": (
        lambda r: {"a": [Plain({"b": (Data(r), None)}, lock=LOCK, log=logging.getLogger())]},
        lambda p: p["a"][0].r["b"][0].r,
    ),
    "method": (lambda r: Plain(r / 2).doubled, lambda p: p()),
    "partial": (lambda r: functools.partial(jnp.multiply, r), lambda p: p(1.0)),
}
LOCK = threading.Lock()


@pytest.mark.parametrize("backend", ["auto", pytest.param("jax", marks=pytest.mark.slow)])
def test_a_changed_field_is_seen_and_has_a_derivative(backend):
    problem, params = weighted(lambda p: p.r), Plain(1.0)
    assert_allclose(control(problem, params, backend), -0.5, rtol=1e-6)
    params.r = 9.0
    assert_allclose(control(problem, params, backend), -0.1, rtol=1e-6)
    slope = jax.jit(jax.grad(lambda r: control(problem, Plain(r), backend)))(1.0)
    assert_allclose(slope, 0.25, rtol=1e-6)


@pytest.mark.parametrize("kind", HOLDERS)
def test_new_numbers_in_an_object_reuse_its_trace(kind):
    make, weight = HOLDERS[kind]
    problem = weighted(weight)
    (first, nlp), (second, same) = seen(problem, make(1.0)), seen(problem, make(9.0))
    assert (first, second) == (1, 9) and same is nlp
    assert jax.grad(lambda r: seen(problem, make(r))[0])(2.0) == 1


def test_an_integer_that_is_only_a_number_is_traced():
    problem = weighted(lambda p: p.r)
    (first, nlp), (second, same) = (seen(problem, Plain(r, steps=r)) for r in (1, 9))
    assert (first, second) == (1, 9) and same is nlp


def test_an_array_that_is_changed_in_place_is_seen():
    problem, params = weighted(lambda p: p.r[0]), Frozen(np.ones(1))
    seen(problem, params)
    params.r[0] = 9
    assert seen(problem, params)[0] == 9


PLAIN_VALUES = {
    "if": (lambda p: p.r * (2 if p.k else 1), False, True),
    "is": (lambda p: p.r * (2 if p.k is True else 1), False, True),
    "range": (lambda p: sum(p.r for _ in range(p.k)), 1, 2),
    "shape": (lambda p: p.r * jnp.ones(p.k).sum(), 1, 2),
    "loop": (
        lambda p: jax.lax.fori_loop(0, p.k, lambda _, total: total + p.r * total**0, 0.0),
        1,
        2,
    ),
    "string": (lambda p: p.r * len(p.k), "a", "bb"),
    "set": (lambda p: p.r * len(p.k), {1}, {1, 2}),
    "order of keys": (lambda p: p.r * next(iter(p.k.values())), {"a": 1, "b": 2}, {"b": 2, "a": 1}),
    "function": (lambda p: p.r * p.k(), lambda: 1, lambda: 2),
}


@pytest.mark.parametrize("use", PLAIN_VALUES)
def test_a_field_that_is_needed_as_a_plain_value_is_one(use):
    weight, one, two = PLAIN_VALUES[use]
    problem, params = weighted(weight), Plain(3.0, k=one)
    assert seen(problem, params)[0] == 3
    params.k = two
    value, nlp = seen(problem, params)
    assert value == 6
    params.r = 4.0
    assert seen(problem, params) == (8, nlp)
    assert jax.grad(lambda r: seen(problem, Plain(r, k=two))[0])(1.0) == 2


def test_an_integer_exponent_keeps_a_cost_quadratic():
    problem = tg.Problem(1, 1, 1, tg.discrete(add), lambda x, u, p, t: u[0] ** p.r)
    assert [seen(problem, Plain(r))[1].quadratic for r in (2, 4)] == [True, False]


def test_a_dictionary_may_hold_flags_and_counts_beside_a_table():
    def cost(x, u, p, t):
        return sum(p["table"][t] for _ in range(p["substeps"])) * (2 if p["eco"] else 1) * u @ u

    problem = tg.Problem(1, 1, 1, tg.discrete(add), cost, distance)
    params = {"eco": True, "substeps": 2, "table": np.array([1.0, 0.0])}
    assert_allclose(control(problem, params), -1 / 5, rtol=1e-6)
    assert seen(problem, params | {"eco": False, "substeps": 3})[0] == 3


@pytest.mark.parametrize("weight", [lambda p: math.sqrt(p.r**2), lambda p: np.diag([p.r])[0, 0]])
def test_a_real_number_that_cannot_be_traced_compiles_again_and_says_so_once(weight):
    problem = weighted(weight)
    assert seen(problem, Plain(1.0))[0] == 1
    with pytest.warns(tg.SlowPathWarning, match="compiled again"):
        assert seen(problem, Plain(2.0))[0] == 2
    assert seen(problem, Plain(3.0))[0] == 3


@pytest.mark.parametrize(
    "link", [lambda p: p.doubled, lambda p: lambda: 2 * p.r], ids=["cycle", "closure"]
)
def test_an_object_that_refers_to_itself_is_not_left_stale(link):
    problem, params = weighted(lambda p: p.link()), Plain(1.0)
    params.link = link(params)
    assert seen(problem, params)[0] == 2
    params.r = 4.0
    with pytest.warns(tg.SlowPathWarning, match="refers back"):
        assert seen(problem, params)[0] == 8

    def weight(r):
        params.r = r
        return seen(problem, params)[0]

    assert jax.grad(weight)(1.0) == 2


def test_settings_of_a_class_and_entries_of_a_foreign_container_are_seen():
    class Settings:
        r = 1.0

    problem, entries = weighted(lambda p: p[0].r * p[1].r * p[2][0]), bytearray([1])
    params = Settings, Settings(), entries
    assert seen(problem, params)[0] == 1
    Settings.r = 3.0
    assert seen(problem, params)[0] == 9
    entries[0] = 2
    assert seen(problem, params)[0] == 18


def test_what_is_nested_in_a_class_a_module_or_a_function_is_seen():
    class Config:
        gains = {"hip": [1.0]}  # noqa: RUF012
        plain = Plain(1.0)

        class Rewards:
            r = 1.0

    def function():
        return function.r

    module, local = ModuleType("settings"), threading.local()
    module.table, function.r, local.r = {"r": 1.0}, 1.0, 1.0
    Config.Rewards.parent = Config

    def weight(p):
        config, module, function, local = p
        in_class = config.gains["hip"][0] * config.plain.r * config.Rewards.r
        return in_class * module.table["r"] * function() * local.r

    problem, params = weighted(weight), (Config(), module, function, local)
    first = seen(problem, params)
    assert first[0] == 1 and seen(problem, params)[1] is first[1]
    changes = [
        (operator.setitem, Config.gains["hip"], 0),
        (operator.setitem, module.table, "r"),
        *((setattr, holder, "r") for holder in (Config.plain, Config.Rewards, function, local)),
    ]
    for count, (change, holder, name) in enumerate(changes, 1):
        change(holder, name, 2.0)
        assert seen(problem, params)[0] == 2**count


def effort(x, u, p, t):
    return u @ u


def test_a_solved_problem_can_be_copied_and_pickled():
    problem = tg.Problem(
        1, 1, 1, tg.euler(add, 1.0), effort, distance, constraints=[tg.control_bounds(-0.75, 1.0)]
    )
    assert_allclose(control(problem, None), -0.75, rtol=1e-6)
    copies = [copy.copy(problem), copy.deepcopy(problem), pickle.loads(pickle.dumps(problem))]
    assert_allclose(control(copies[-1], None), -0.75, rtol=1e-6)
    assert [seen(twin, None)[0] for twin in copies] == [1, 1, 1]

    problem = weighted(lambda p: p)
    seen(problem, 1.0)
    assert seen(cloudpickle.loads(cloudpickle.dumps(problem)), 4.0)[0] == 4
