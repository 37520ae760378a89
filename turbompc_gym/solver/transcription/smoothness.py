"""Where a problem's functions may fail to be smooth, and how the given first stage is spared that.

A square root has no derivative at zero. If only x0 puts it there, the solver needs none. But JAX
would multiply the infinite slope by a zero tangent, and spread NaN to the derivatives in u.
"""

import copy
from collections.abc import Callable, Collection, Hashable, Iterator, Sequence
from dataclasses import dataclass, fields, replace
from functools import partial, reduce
from typing import Any
from weakref import WeakKeyDictionary

import jax
import jax.numpy as jnp
import numpy as np

from ..compiler.derivatives.slopes import SINGULAR
from ..compiler.flatten import Operation, interpret
from ..compiler.graph import ONE, ZERO
from ..compiler.intervals import Interval, operand_intervals
from ..compiler.scalarise import ScalarFunction
from ..compiler.sloped import STAGE, SlopedGraph
from ..compiler.terms import ParameterLeaves
from ..runtime.jax_internals import Jaxpr, JaxprEqn, Tracer, bind, jaxprs_in_params
from .scaled_problem import ScaledProblem
from .traced import Traced

_OVERFLOWS = 1e-100  # nearer than this to such a point, a curvature may be too large for float64
_KINKS = {"abs", "max", "min", "clamp", "select_n", "sign", "cond", "reduce_max", "reduce_min"}
_ELEMENTWISE = {
    *("add", "add_any", "sub", "mul", "div", "neg", "square", "integer_pow", "abs", "max", "min"),
    *("exp", "log", "sin", "cos", "tan", "tanh", "select_n", "convert_element_type", "copy"),
    *SINGULAR,
}
_REARRANGEMENTS = {
    *("slice", "split", "concatenate", "stack", "unstack", "reshape", "squeeze", "transpose"),
    *("broadcast_in_dim", "rev", "pad", "reduce_sum"),
}

Mask = np.ndarray | bool
Arrays = list[jax.Array]

_is_singular: WeakKeyDictionary[Jaxpr, bool] = WeakKeyDictionary()


def is_singular(function: Traced) -> bool:
    """Whether a derivative can be infinite where the function is finite."""
    if function.jaxpr not in _is_singular:
        _is_singular[function.jaxpr] = _uses(function, SINGULAR) and any(
            _may_be_singular(*pair) for pair in operand_intervals(function.operations()).items()
        )
    return _is_singular[function.jaxpr]


def is_rough(function: Traced) -> bool:
    """Whether it has a kink or a root. A root that is smoothed too little is as bad as a kink."""
    return _uses(function, {*_KINKS, *SINGULAR})


def is_kinked(function: Traced) -> bool:
    """Whether its slope can jump."""
    return _uses(function, _KINKS)


def sparing_the_start(
    nlp: ScaledProblem, pinned: int, moved: Collection[int] = ()
) -> ScaledProblem:
    """The same problem, with no derivative taken at a singular point that depends on nothing but
    the first `pinned` variables and the parameters, the `moved` ones excepted."""

    def spare(function: Traced | None) -> Any:
        if function is None or not is_singular(function):
            return function
        parts = {field.name: getattr(function, field.name) for field in fields(Traced)}
        return _Spared(**parts, pinned=pinned, moved=frozenset(moved))

    spared = copy.copy(nlp)
    for name in ("cost", "coupling_cost", "terminal_cost", "dynamics"):
        setattr(spared, name, spare(getattr(nlp, name)))
    spared.blocks = [replace(rows, function=spare(rows.function)) for rows in nlp.blocks]
    return spared


def spared_nodes(function: Traced, scalar: ScalarFunction, graph: SlopedGraph) -> dict[int, int]:
    """For each node that is spared on this copy of its graph, a node that is false where it is."""
    if not isinstance(function, _Spared):
        return {}
    moved = {*function.moved, *function.further_from(function.moved)}
    varying, spared = set(scalar.variables[function.pinned :]), {}
    first = graph.apply("eq", graph.load(STAGE, 0, 0), ZERO)
    for node in graph.leading_to(scalar.result.tolist()):
        (kind, *details), operands = graph.nodes[node], graph.operands(node)
        if not varying.isdisjoint(operands) or (kind in ("load", "table") and details[0] in moved):
            varying.add(node)
        elif kind in SINGULAR:
            size, tested = graph.constant(SINGULAR[kind]), operands[: 1 + (kind == "atan2")]
            met = (graph.apply("eq", graph.apply("abs", x), size) for x in tested)
            spared[node] = graph.sub(ONE, reduce(graph.mul, met, first))
    return spared


@dataclass(frozen=True, eq=False, kw_only=True)
class _Spared(Traced):
    pinned: int
    moved: frozenset[int]

    @property
    def key(self) -> Hashable:
        return self.number, self.pinned, self.moved

    def __call__(self, leaves: ParameterLeaves, *arguments: jax.Array) -> jax.Array:
        z, *rest, t = arguments
        closed = jax.make_jaxpr(super().__call__)(leaves, *arguments)
        fixed = [False] * len(closed.consts)
        varies: list[Mask] = [*fixed, *(i in self.moved for i in range(len(leaves)))]
        varies += [np.arange(len(z)) >= self.pinned, *[True] * len(rest), False]
        return _evaluate(closed.jaxpr, varies, t == 0, *closed.consts, *leaves, *arguments)[0]


def _uses(function: Traced, names: Collection[str]) -> bool:
    if function.polynomial is not None:
        return False
    return any(equation.primitive.name in names for equation in _equations(function.jaxpr))


def _may_be_singular(operation: Operation, operands: list[Interval]) -> bool:
    name = operation.equation.primitive.name
    if name not in SINGULAR:
        bodies = jaxprs_in_params(operation.equation.params)
        return any(step.primitive.name in SINGULAR for body in bodies for step in _equations(body))
    size, tested = SINGULAR[name], operands[: 1 + (name == "atan2")]
    near = [(low - _OVERFLOWS, high + _OVERFLOWS) for low, high in tested]
    return all(low <= size <= high or low <= -size <= high for low, high in near)


def _equations(jaxpr: Jaxpr) -> Iterator[JaxprEqn]:
    for equation in jaxpr.eqns:
        yield equation
        for inner in jaxprs_in_params(equation.params):
            yield from _equations(inner)


def _body(equation: JaxprEqn) -> Any:
    return equation.params["jaxpr"] if equation.primitive.name in ("jit", "pjit") else None


def _dependence(
    jaxpr: Jaxpr, inputs: Sequence[Mask]
) -> tuple[Callable[[object], np.ndarray], bool]:
    """Which entries of each value may change with those of the inputs that do; and whether there
    is a singular operation on entries that do not. The inputs begin with the constants."""
    spared = []

    def apply(_: int, equation: JaxprEqn, masks: list[Mask]) -> list[Mask]:
        name = equation.primitive.name
        shapes = [getattr(atom.aval, "shape", ()) for atom in equation.invars]
        operands: list[np.ndarray] = list(map(np.broadcast_to, masks, shapes))
        if body := _body(equation):
            inner, found = _dependence(body.jaxpr, [*[False] * len(body.consts), *operands])
            spared.append(found)
            return [inner(atom) for atom in body.jaxpr.outvars]
        if name in _ELEMENTWISE:
            result = reduce(np.logical_or, operands)
            spared.append(name in SINGULAR and not result.all())
            return [result]
        if name in _REARRANGEMENTS and len({bool(x) for o in operands for x in o.flat}) > 1:
            with jax.ensure_compile_time_eval():
                moved = bind(equation, *(operand.astype(float) for operand in operands))
            return [np.asarray(result) > 0 for result in moved]
        return [any(operand.any() for operand in operands)] * len(equation.outvars)

    read = interpret(jaxpr, inputs, apply, lambda _: False)
    return lambda atom: np.broadcast_to(read(atom), atom.aval.shape), any(spared)


def _evaluate(jaxpr: Jaxpr, varies: Sequence[Mask], first: jax.Array, *inputs: jax.Array) -> Arrays:
    varying, _ = _dependence(jaxpr, varies)

    def apply(_: int, equation: JaxprEqn, operands: Arrays) -> Arrays:
        name, body = equation.primitive.name, _body(equation)
        masks: list[Mask] = [varying(atom) for atom in equation.invars]
        if body and _dependence(body.jaxpr, masks := [*[False] * len(body.consts), *masks])[1]:
            return jax.jit(partial(_evaluate, body.jaxpr, masks))(first, *body.consts, *operands)
        if name not in SINGULAR or varying(equation.outvars[0]).all():
            return bind(equation, *operands)
        met = [jnp.abs(operand) == SINGULAR[name] for operand in operands[: 1 + (name == "atan2")]]
        # The hold on the result stops NaN in forward mode, and that on the operands in reverse.
        hold = partial(_held, reduce(jnp.logical_and, met, first & ~varying(equation.outvars[0])))
        return [hold(bind(equation, *map(hold, operands))[0])]

    return list(map(interpret(jaxpr, inputs, apply), jaxpr.outvars))


def _held(where: jax.Array, value: jax.Array) -> jax.Array:
    if not isinstance(value, Tracer):
        return value
    return jnp.where(where, jax.lax.stop_gradient(value), value)
