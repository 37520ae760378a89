"""Where a problem's functions may fail to be smooth, and how the given first stage is spared that.

A square root has no derivative at zero. If only x0 puts it there, the solver needs none. But JAX
would multiply the infinite slope by a zero tangent, and spread NaN to the derivatives in u.
"""

import copy
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, fields, replace
from functools import partial, reduce
from typing import Any
from weakref import WeakKeyDictionary

import jax
import jax.numpy as jnp
import numpy as np

from ..compiler.flatten import Operation, interpret
from ..compiler.intervals import Interval, operand_intervals
from ..compiler.terms import ParameterLeaves
from ..runtime.jax_internals import Jaxpr, JaxprEqn, Tracer, bind, jaxprs_in_params
from .scaled_problem import ScaledProblem
from .tracing import Traced

# Operations that have a value but no slope, or no curvature, where their first operand has this
# size. For atan2, both must.
_SINGULAR = {"sqrt": 0, "cbrt": 0, "pow": 0, "atan2": 0, "asin": 1, "acos": 1, "acosh": 1}
_OVERFLOWS = 1e-100  # nearer than this to such a point, a curvature may be too large for float64
_KINKS = {"abs", "max", "min", "clamp", "select_n", "sign", "cond", "reduce_max", "reduce_min"}
_ELEMENTWISE = {
    *("add", "add_any", "sub", "mul", "div", "neg", "square", "integer_pow", "abs", "max", "min"),
    *("exp", "log", "sin", "cos", "tan", "tanh", "select_n", "convert_element_type", "copy"),
    *_SINGULAR,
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
        _is_singular[function.jaxpr] = _uses(function, _SINGULAR) and any(
            _may_be_singular(*pair) for pair in operand_intervals(function.operations()).items()
        )
    return _is_singular[function.jaxpr]


def is_rough(function: Traced) -> bool:
    """Whether it has a kink or a root. A root that is smoothed too little is as bad as a kink."""
    return _uses(function, {*_KINKS, *_SINGULAR})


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


@dataclass(frozen=True, eq=False, kw_only=True)
class _Spared(Traced):
    pinned: int
    moved: frozenset[int]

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
    if name not in _SINGULAR:
        bodies = jaxprs_in_params(operation.equation.params)
        return any(step.primitive.name in _SINGULAR for body in bodies for step in _equations(body))
    size, tested = _SINGULAR[name], operands[: 1 + (name == "atan2")]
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
            spared.append(name in _SINGULAR and not result.all())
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
        if name not in _SINGULAR or varying(equation.outvars[0]).all():
            return bind(equation, *operands)
        met = [jnp.abs(operand) == _SINGULAR[name] for operand in operands[: 1 + (name == "atan2")]]
        # The hold on the result stops NaN in forward mode, and that on the operands in reverse.
        hold = partial(_held, reduce(jnp.logical_and, met, first & ~varying(equation.outvars[0])))
        return [hold(bind(equation, *map(hold, operands))[0])]

    return list(map(interpret(jaxpr, inputs, apply), jaxpr.outvars))


def _held(where: jax.Array, value: jax.Array) -> jax.Array:
    if not isinstance(value, Tracer):
        return value
    return jnp.where(where, jax.lax.stop_gradient(value), value)
