"""Opens the loops, branches and custom calls that act on the variables, for a graph to read.

A loop is repeated. Every branch is run, and the result chosen. What depends only on the parameters
and the stage is left whole, for XLA to run once.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from turbompc_gym.common.trees import PyTree

from ..runtime.jax_internals import Jaxpr, count_carries, count_constants, expand
from .constants import Constants
from .flatten import Depends, Operation, Value, flatten
from .graph import MAX_NODES, Unsupported
from .primitives import CUSTOM_CALLS, PLAIN_CALLS

CUSTOM = "custom"  # its operands are a custom call's results, and then that call's operands
LINEAR_SOLVE = "linear_solve"  # its operands are a solution, and the system's matrix and right side


class Unroller:
    """With `everything`, it also opens what depends only on the parameters and the stage."""

    def __init__(self, everything: bool = False) -> None:
        self.operations: list[Operation] = []
        self._least = Depends.PARAMETERS if everything else Depends.POINT
        self._taken: Value | None = None
        self._constants = Constants()

    def call(
        self,
        jaxpr: Jaxpr,
        inputs: Sequence[Value],
        constants: Sequence[Value] | None = None,
        within: Operation | None = None,
    ) -> list[Value]:
        # No guard has a place inside what is opened.
        where = ((*within.place, -1), within.callers) if within else ((), ())
        return flatten(jaxpr, inputs, self.operations, constants, PLAIN_CALLS, *where, self._opened)

    def _opened(self, operation: Operation) -> list[Value] | None:
        operation.taken, depends = self._taken, operation.depends
        if len(self.operations) > MAX_NODES:
            raise Unsupported(f"more than {MAX_NODES:,} operations for each stage")
        if operation.name == "cond" and operation.operands[0].depends == Depends.NOTHING:
            return self._known_branch(operation)
        if operation.name in CUSTOM_CALLS and depends in (Depends.NOTHING, Depends.TANGENT):
            return self._body(operation)
        if depends < self._least:
            return None
        opening = {
            **dict.fromkeys(CUSTOM_CALLS, self._custom),
            "scan": self._scan,
            "while": self._while,
            "cond": self._cond,
            "custom_linear_solve": self._linear_solve,
            "call_hi_primitive": self._composite,
        }.get(str(operation.name))
        return opening(operation) if opening else None

    def _traced(self, function: Callable[..., PyTree], *values: Value) -> list[Value]:
        jaxpr = jax.make_jaxpr(function)(*(value.aval for value in values))
        return flatten(jaxpr, values, self.operations, place=(-1,), opened=self._opened)

    def _added(self, like: Operation, name: str, operands: list[Value], count: int) -> list[Value]:
        """An operation of our own, whose results are like its first operands."""
        new = Operation(like.equation, name, operands, (-1,), like.callers, taken=self._taken)
        new.results = [Value(x.aval, new.depends, made_by=new) for x in operands[:count]]
        self.operations.append(new)
        return new.results

    def _number(self, value: Value) -> int:
        return int(self._constants.numbers(value))

    def _body(self, call: Operation) -> list[Value]:
        body = call.equation.params[CUSTOM_CALLS[str(call.name)]]
        return self.call(body, call.operands, within=call)

    def _composite(self, call: Operation) -> list[Value] | None:
        """Such as `searchsorted` in JAX 0.12. One with real results has a derivative of its own."""
        results: list[Any] = call.equation.outvars
        if any(jnp.issubdtype(result.aval.dtype, jnp.inexact) for result in results):
            return None
        return self._traced(partial(expand, call.equation), *call.operands)

    def _custom(self, call: Operation) -> list[Value]:
        results = self._body(call)
        return self._added(call, CUSTOM, [*results, *call.operands], len(results))

    def _scan(self, loop: Operation) -> list[Value] | None:
        params, operands = loop.equation.params, loop.operands
        fixed, carried, length = count_constants(params), count_carries(params), params["length"]
        if not length:
            return None
        if length * len(params["jaxpr"].eqns) > MAX_NODES:
            raise Unsupported(f"a loop of {length:,} turns")
        carry, outputs = operands[fixed : fixed + carried], {}
        rows = [self._traced(jnp.unstack, array) for array in operands[fixed + carried :]]
        for turn in range(length)[:: -1 if params["reverse"] else 1]:
            inputs = [*operands[:fixed], *carry, *(row[turn] for row in rows)]
            results = self.call(params["jaxpr"], inputs, within=loop)
            carry, outputs[turn] = results[:carried], results[carried:]
        columns = zip(*(outputs[turn] for turn in range(length)), strict=True)
        return [*carry, *(self._traced(lambda *x: jnp.stack(x), *column)[0] for column in columns)]

    def _while(self, loop: Operation) -> list[Value] | None:
        """Only a loop whose count follows from constants."""
        params, operands = loop.equation.params, loop.operands
        first, last = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
        carry = operands[last:]
        while True:
            (going,) = self.call(params["cond_jaxpr"], [*operands[:first], *carry], within=loop)
            if going.depends != Depends.NOTHING:
                return None
            if not self._number(going):
                return carry
            carry = self.call(params["body_jaxpr"], [*operands[first:last], *carry], within=loop)

    def _known_branch(self, choice: Operation) -> list[Value]:
        branches = choice.equation.params["branches"]
        if platforms := choice.equation.params.get("branches_platforms"):
            number = next((i for i, names in enumerate(platforms) if "cpu" in (names or ())), -1)
        else:
            number = np.clip(self._number(choice.operands[0]), 0, len(branches) - 1)
        return self.call(branches[number], choice.operands[1:], within=choice)

    def _cond(self, choice: Operation) -> list[Value]:
        (index, *operands), outer, cases = choice.operands, self._taken, []
        for number, branch in enumerate(choice.equation.params["branches"]):
            (taken,) = self._traced(partial(jnp.equal, np.int32(number)), index)
            self._taken = self._traced(jnp.logical_and, taken, outer)[0] if outer else taken
            cases.append(self.call(branch, operands, within=choice))
            self._taken = outer
        return [self._traced(jax.lax.select_n, index, *x)[0] for x in zip(*cases, strict=True)]

    def _linear_solve(self, call: Operation) -> list[Value] | None:
        """Its value comes from its own method. Its slope is that of elimination on its matrix."""
        lengths, jaxprs = call.equation.params["const_lengths"], call.equation.params["jaxprs"]
        rest = iter(call.operands)
        for_product, _, for_solve, _ = ([next(rest) for _ in range(count)] for count in lengths)
        right, *others = rest
        if others or len(call.equation.outvars) > 1:
            return None
        (solution,) = self.call(jaxprs.solve, [*for_solve, right], within=call)
        columns = [
            self.call(jaxprs.matvec, [*for_product, unit], within=call)[0]
            for unit in _unit_arrays(right)
        ]
        return self._added(call, LINEAR_SOLVE, [solution, right, *columns], 1)


def _unit_arrays(like: Value) -> list[Value]:
    if like.size**2 > MAX_NODES * 10:
        raise Unsupported("a large linear system")
    units = np.eye(like.size, dtype=like.aval.dtype).reshape(like.size, *like.aval.shape)
    return [Value(like.aval, Depends.NOTHING, unit) for unit in units]
