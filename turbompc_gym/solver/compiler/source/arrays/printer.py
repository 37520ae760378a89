"""Walks a jaxpr. JAX computes what is constant, and loops and branches stay as they are."""

from collections import Counter
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import numpy as np

from ....runtime.batching import ANY_LANE, CALL, Kernel
from ....runtime.jax_internals import count_carries, count_constants, expand
from ...constants import Constants
from ...flatten import Depends, Operation, Value, flatten, needed_for
from ...graph import Unsupported
from ...idioms import recognise_idioms
from ...primitives import is_on_arrays
from ...rules.table import is_real
from ...sums import Sums
from ..unit import Unit
from .arithmetic import any_entry, compute
from .array import Array, assign, blank, computed, constant, copied
from .code import Code, Index
from .moves import MOVES, row_of
from .refusal import Refusal

PrintKernel = Callable[[Kernel, Sequence[Array]], list[Array]]

_IDENTITIES = ("optimization_barrier", "name", "device_put", "sharding_constraint")


class Printer:
    def __init__(self, unit: Unit, code: Code, print_kernel: PrintKernel) -> None:
        self._unit, self._code, self._print_kernel = unit, code, print_kernel
        self._arrays: dict[Value, Array] = {}
        self._constants = Constants()

    def call(self, jaxpr: Any, inputs: Sequence[Array]) -> list[Array]:
        """The results of a closed jaxpr."""
        avals = [variable.aval for variable in getattr(jaxpr, "jaxpr", jaxpr).invars]
        values = [self._value(*pair) for pair in zip(avals, inputs, strict=True)]
        operations: list[Operation] = []
        outputs = flatten(jaxpr, values, operations)
        if mutable := [step for step in operations if not is_on_arrays(step.equation)]:
            raise Refusal("a mutable array", mutable[0]).located(jaxpr, mutable[0])
        recognise_idioms(operations)
        chosen = needed_for(outputs, operations, lambda step: step.depends != Depends.NOTHING)
        uses = Counter([*outputs, *(value for step in chosen for value in step.operands)])
        for step in chosen:
            try:
                results = self._results(step)
            except Unsupported as reason:
                raise Refusal(str(reason), step).located(jaxpr, step) from None
            except Refusal as inner:
                raise inner.located(jaxpr, step) from None
            for value, array in zip(step.results, results, strict=True):
                self._arrays[value] = computed(self._code, array) if uses[value] > 1 else array
        return list(map(self._read, outputs))

    def _value(self, aval: Any, array: Array) -> Value:
        if array.numbers is not None:
            return Value(aval, Depends.NOTHING, array.numbers.astype(aval.dtype))
        value = Value(aval, Depends.POINT)
        self._arrays[value] = computed(self._code, array)
        return value

    def _read(self, value: Value) -> Array:
        if value not in self._arrays:
            self._arrays[value] = constant(self._unit, self._constants.numbers(value))
        return self._arrays[value]

    def _results(self, step: Operation) -> list[Array]:
        code, params, primitive = self._code, step.equation.params, step.equation.primitive
        if odd := [x.aval.dtype for x in step.results if not is_real(x.aval.dtype)]:
            raise Unsupported(f"numbers of type {odd[0]}")
        operands = list(map(self._read, step.operands))
        if primitive is CALL:
            return self._kernel(step, operands)
        if primitive is ANY_LANE:
            return [any_entry(code, *operands)]
        if primitive.name in _IDENTITIES:
            return operands
        if step.name in MOVES:
            others = {name: value for name, value in params.items() if name != "shape"}
            found = MOVES[step.name](code, step.results[0].aval.shape, *operands, **others)
            return found if primitive.multiple_results else [found]
        if step.name == "call_hi_primitive":
            return self._traced(partial(expand, step.equation), step, operands)
        if step.name == "custom_linear_solve":
            lengths = params["const_lengths"]
            own = operands[lengths.matvec + lengths.vecmat :][: lengths.solve]
            return self.call(params["jaxprs"].solve, own + operands[sum(lengths) :])
        control = {"cond": self._cond, "while": self._while, "scan": self._scan}.get(str(step.name))
        if control:
            return control(step, [computed(code, operand) for operand in operands])
        return compute(code, step, operands)

    def _traced(
        self, function: Callable[..., Any], step: Operation, operands: list[Array]
    ) -> list[Array]:
        return self.call(jax.make_jaxpr(function)(*(x.aval for x in step.operands)), operands)

    def _kernel(self, step: Operation, operands: list[Array]) -> list[Array]:
        kernel, rank = step.equation.params["kernel"], step.equation.params["rank"]
        if isinstance(kernel, Sums):
            return self._traced(partial(kernel.run, "other", rank), step, operands)
        if rank > 0:
            raise Unsupported("a batch of solves")
        return self._print_kernel(kernel, operands)

    def _cond(self, step: Operation, operands: list[Array]) -> list[Array]:
        code, params, (index, *rest) = self._code, step.equation.params, operands
        branches = params["branches"]
        if index.numbers is not None:  # as it is where the branches are for different platforms
            return self.call(branches[int(np.clip(index.numbers, 0, len(branches) - 1))], rest)
        results = [blank(code, value.aval.shape) for value in step.results]
        index = copied(code, index)
        for number, branch in enumerate(branches):
            with code.block(f"if (clamped({index.entry(())}, {len(branches) - 1}) == {number})"):
                self._assign(results, self.call(branch, rest))
        return results

    def _while(self, step: Operation, operands: list[Array]) -> list[Array]:
        """Under `vmap` it has a condition for each lane, and one that has ended keeps its carry."""
        code, params = self._code, step.equation.params
        first, last = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
        carry = [copied(code, array) for array in operands[last:]]
        with code.block("for (;;)"):
            going = copied(code, *self.call(params["cond_jaxpr"], operands[:first] + carry))
            code.line(f"if ({any_entry(code, going).entry(())} == 0.0) break;")
            after = self.call(params["body_jaxpr"], operands[first:last] + carry)
            if going.shape:
                after = [_chosen(going, new, old) for new, old in zip(after, carry, strict=True)]
            replace_all(code, carry, after)
        return carry

    def _scan(self, step: Operation, operands: list[Array]) -> list[Array]:
        code, params = self._code, step.equation.params
        fixed, carried, length = count_constants(params), count_carries(params), params["length"]
        carry = [copied(code, array) for array in operands[fixed : fixed + carried]]
        outputs = [blank(code, value.aval.shape) for value in step.results[carried:]]
        with code.loops([length]) as (turn,):
            turn = f"({length - 1} - {turn})" if params["reverse"] else turn
            rows = [row_of(array, turn) for array in operands[fixed + carried :]]
            results = self.call(params["jaxpr"], operands[:fixed] + carry + rows)
            self._assign([row_of(array, turn) for array in outputs], results[carried:])
            replace_all(code, carry, results[:carried])
        return carry + outputs

    def _assign(self, targets: Sequence[Array], sources: Sequence[Array]) -> None:
        for target, source in zip(targets, sources, strict=True):
            assign(self._code, target, source)


def replace_all(code: Code, old: Sequence[Array], new: Sequence[Array]) -> None:
    """The new arrays may be made from the old, so all are found before any is stored."""
    changed = [(x, copied(code, y)) for x, y in zip(old, new, strict=True) if x is not y]
    for target, source in changed:
        assign(code, target, source)


def _chosen(flags: Array, if_set: Array, otherwise: Array) -> Array:
    def entry(index: Index) -> str:
        flag = flags.entry(index[: len(flags.shape)])
        return f"({flag} != 0.0 ? {if_set.entry(index)} : {otherwise.entry(index)})"

    return Array(if_set.shape, entry, 1)
