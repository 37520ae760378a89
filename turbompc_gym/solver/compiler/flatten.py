"""A jaxpr as one flat list of operations, each marked with what it depends on."""

import enum
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeVar

import jax

from ..runtime.jax_internals import Jaxpr, JaxprEqn, Literal, bind
from .primitives import CUSTOM_CALLS, PLAIN_CALLS, obstacle

# The position of an equation in its jaxpr, after those of the calls around it.
Place = tuple[int, ...]

T = TypeVar("T")

_CALLS = PLAIN_CALLS | CUSTOM_CALLS


class Depends(enum.IntEnum):
    """Ordered, so that a result depends on the greatest of its operands'."""

    NOTHING = 0
    PARAMETERS = 1
    STAGE = 2
    POINT = 3
    TANGENT = 4  # in the rule of a custom derivative


@dataclass(eq=False)
class Value:
    aval: Any
    depends: Depends
    constant: Any = None
    made_by: "Operation | None" = None

    @property
    def size(self) -> int:
        return math.prod(self.aval.shape)


@dataclass(eq=False)
class Operation:
    equation: JaxprEqn
    name: str | None  # of the primitive, or None if its parameters are not understood
    operands: list[Value]
    place: Place
    callers: tuple[str, ...]  # the names of the jitted functions around it
    results: list[Value] = field(default_factory=list)
    taken: Value | None = None  # in a branch: whether that is the one that runs
    depends: Depends = field(init=False)

    def __post_init__(self) -> None:
        self.depends = max((value.depends for value in self.operands), default=Depends.NOTHING)

    def __str__(self) -> str:
        text = f"`{self.equation.primitive.name}`"
        named = [name.lstrip("_") for name in self.callers if name.isidentifier()]
        return f"{text} (inside {', '.join(dict.fromkeys(named))})" if named else text


def interpret(
    jaxpr: Jaxpr,
    inputs: Sequence[T],
    apply: Callable[[int, JaxprEqn, list[T]], Sequence[T]],
    of_literal: Callable[[Literal], T] = lambda literal: literal.val,
) -> Callable[[object], T]:
    """Walks a jaxpr, and returns what each of its atoms came to. The inputs begin with the
    constants, and `apply` takes each equation's position, the equation and its operands."""
    known: dict[object, T] = dict(zip([*jaxpr.constvars, *jaxpr.invars], inputs, strict=True))

    def read(atom: object) -> T:
        return of_literal(atom) if isinstance(atom, Literal) else known[atom]

    for position, equation in enumerate(jaxpr.eqns):
        results = apply(position, equation, [read(atom) for atom in equation.invars])
        known.update(zip(equation.outvars, results, strict=True))
    return read


def flatten(
    jaxpr: Any,
    inputs: Sequence[Value],
    operations: list[Operation],
    constants: Sequence[Value] | None = None,
    calls: Mapping[str, str] = _CALLS,
    place: Place = (),
    callers: tuple[str, ...] = (),
    opened: Callable[[Operation], list[Value] | None] = lambda operation: None,
) -> list[Value]:
    """Appends the operations of a jaxpr, closed or not, and returns its outputs.

    The `calls` are replaced by their bodies. By default that loses custom derivatives. `opened` may
    append other operations in place of one, and return their results.
    """
    if constants is None:
        constants = [Value(jax.typeof(c), Depends.NOTHING, c) for c in getattr(jaxpr, "consts", ())]
    jaxpr = getattr(jaxpr, "jaxpr", jaxpr)

    def apply(position: int, equation: JaxprEqn, operands: list[Value]) -> list[Value]:
        name, here = None if obstacle(equation) else equation.primitive.name, (*place, position)
        if name and name in calls:
            body, inside = equation.params[calls[name]], (*callers, equation.params.get("name", ""))
            return flatten(body, operands, operations, None, calls, here, inside, opened)
        step = Operation(equation, name, operands, here, callers)
        if (results := opened(step)) is not None:
            return results
        step.results = [Value(x.aval, step.depends, made_by=step) for x in equation.outvars]
        operations.append(step)
        return step.results

    read = interpret(
        jaxpr, [*constants, *inputs], apply, lambda x: Value(x.aval, Depends.NOTHING, x.val)
    )
    return [read(atom) for atom in jaxpr.outvars]


def needed_for(
    outputs: Iterable[Value],
    operations: Sequence[Operation],
    wanted: Callable[[Operation], bool] = lambda operation: True,
    with_flags: bool = False,
) -> list[Operation]:
    """The `wanted` operations that the outputs need, looking no further back than any other.
    `with_flags` adds those that say whether their branches are taken."""
    needed, kept = set(outputs), []
    for operation in reversed(operations):
        if not needed.isdisjoint(operation.results) and wanted(operation):
            kept.append(operation)
            needed.update(operation.operands)
            if with_flags and operation.taken:
                needed.add(operation.taken)
    return kept[::-1]


def run(
    operations: Sequence[Operation],
    known: dict[Value, jax.Array],
    outputs: Sequence[Value],
    apply: Callable[[Operation, list[jax.Array]], list[jax.Array]] | None = None,
) -> list[jax.Array]:
    """Computes the outputs in JAX, and adds all that it finds to the known values."""
    for step in needed_for(outputs, operations, lambda step: step.results[0] not in known):
        operands = [known.get(value, value.constant) for value in step.operands]
        results = apply(step, operands) if apply else bind(step.equation, *operands)
        known.update(zip(step.results, results, strict=True))
    return [known.get(value, value.constant) for value in outputs]
