"""Looks for indices that leave their arrays. JAX clamps or drops them without a word."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from turbompc_gym.common.arguments import Arguments

from ..runtime.jax_internals import Jaxpr, count_constants, eval_context
from .constants import Constants
from .flatten import Depends, Operation, Value, flatten, needed_for, run
from .rules.indexing import scatter_window

_MOST_INDICES = 10**7  # over all stages; more are not checked
_AT_ONCE = {"xla_backend_optimization_level": 0}


class _Access(NamedTuple):
    verb: str
    shape: tuple[int, ...]
    starts: Value  # its last axis runs over `axes`, unless it is one number
    axes: Sequence[int]
    window: Sequence[int]  # the size of what is read or written, along each axis of the array
    result: Value


def find_bad_index(
    jaxpr: Jaxpr,
    constants: Sequence[Value],
    inputs: Sequence[Value],
    given: Mapping[Value, Any],
    stages: np.ndarray,
) -> str | None:
    """Describes the first one, among those that follow from constants, `given` values and t.

    The last input is t. An entry is let through at a stage where a choice by t discards it.
    """
    operations: list[Operation] = []
    outputs = _opened(flatten(jaxpr, inputs, operations, constants), operations)
    operations = needed_for(outputs, operations)
    known = {*given, inputs[-1]}
    for operation in operations:
        if not operation.equation.effects and all(_is_known(x, known) for x in operation.operands):
            known.update(operation.results)
    accesses = [
        access
        for operation in operations
        for access in _accesses(operation)
        if _is_known(access.starts, known) and access.starts.size * len(stages) <= _MOST_INDICES
    ]
    if not accesses or not len(stages):
        return None
    choices = [
        x.operands[0] for x in operations if _is_choice(x) and _is_known(x.operands[0], known)
    ]
    folded = Constants()

    def at_each_stage(wanted: list[Value]) -> dict[Value, np.ndarray]:
        varying = [value for value in wanted if value.depends != Depends.NOTHING]
        at_stage = jax.vmap(lambda t: run(operations, {**given, inputs[-1]: t}, varying))
        with eval_context():
            found = jax.jit(at_stage, compiler_options=_AT_ONCE)(stages) if varying else []
            return dict(zip(varying, map(np.asarray, found), strict=True)) | {
                x: np.broadcast_to(folded.array(x), (len(stages), *x.aval.shape))
                for x in wanted
                if x.depends == Depends.NOTHING
            }

    starts, everywhere = at_each_stage([x.starts for x in accesses]), np.ones(len(stages), bool)
    if not (suspects := [x for x in accesses if _fault(x, starts[x.starts], everywhere, stages)]):
        return None
    used = _stages_of_use(outputs, operations, at_each_stage(choices), len(stages))
    faults = (_fault(x, starts[x.starts], used[x.result], stages) for x in suspects)
    return next(filter(None, faults), None)


def _is_known(value: Value, known: set[Value]) -> bool:
    return value in known or (value.depends == Depends.NOTHING and value.made_by is None)


def _is_choice(operation: Operation) -> bool:
    return operation.name in ("select_n", "branch") and len(operation.operands) > 2


def _opened(outputs: list[Value], operations: list[Operation]) -> list[Value]:
    """Puts the bodies of loops and branches before them, as further operands."""
    outer = operations.copy()
    operations.clear()
    for operation in outer:
        bodies = []
        for body, shared in _bodies(operation):
            variables = getattr(body, "jaxpr", body).invars
            inputs = [*shared, *(Value(x.aval, Depends.POINT) for x in variables[len(shared) :])]
            inner: list[Operation] = []
            bodies.append(_opened(flatten(body, inputs, inner), inner))
            operations += inner
        if bodies:
            # One unknown value stands for each body. Being unknown, they keep this from being run.
            ends = [Value(None, Depends.POINT) for _ in bodies]
            for end, results in zip(ends, bodies, strict=True):
                unknown = Value(None, Depends.POINT)
                operations.append(
                    Operation(operation.equation, None, [unknown, *results], (), (), [end])
                )
            if operation.equation.primitive.name == "cond":
                operation.name, operation.operands = "branch", [operation.operands[0], *ends]
            else:
                operation.operands = [*operation.operands, *ends]
        operations.append(operation)
    return outputs


def _bodies(operation: Operation) -> list[tuple[Jaxpr, Sequence[Value]]]:
    """Each jaxpr inside it, with those of its first inputs that are the same at every turn."""
    name, params = operation.equation.primitive.name, operation.equation.params
    if name == "cond":
        return [(branch, operation.operands[1:]) for branch in params["branches"]]
    if name == "scan":
        return [(params["jaxpr"], operation.operands[: count_constants(params)])]
    if name == "while":
        first = params["cond_nconsts"]
        return [(params["body_jaxpr"], operation.operands[first : first + params["body_nconsts"]])]
    return []


def _accesses(operation: Operation) -> Iterator[_Access]:
    """Those that ask for no particular treatment of an index that is out of range."""
    name, params = operation.equation.primitive.name, operation.equation.params
    operands, result = operation.operands, operation.results[0]
    if name in ("dynamic_slice", "dynamic_update_slice"):
        shape, reads = operands[0].aval.shape, name == "dynamic_slice"
        window = params["slice_sizes"] if reads else operands[1].aval.shape
        for axis, start in enumerate(operands[len(operands) - len(shape) :]):
            yield _Access("reads" if reads else "writes", shape, start, [axis], window, result)
    elif name == "gather" and _is_unchecked(params):
        axes = params["dimension_numbers"].start_index_map
        yield _Access(
            "reads", operands[0].aval.shape, operands[1], axes, params["slice_sizes"], result
        )
    elif name.startswith("scatter") and params["mode"].name != "CLIP" and not _is_count(result):
        shape, numbers = operands[0].aval.shape, params["dimension_numbers"]
        window = scatter_window(len(shape), operands[2].aval.shape, numbers)
        yield _Access(
            "writes", shape, operands[1], numbers.scatter_dims_to_operand_dims, window, result
        )


def _is_count(value: Value) -> bool:
    """`jnp.repeat` and `jnp.insert` count constants into bins, and mean to drop some."""
    return value.depends == Depends.NOTHING and value.aval.dtype.kind in "iu"


def _is_unchecked(gather: Arguments) -> bool:
    """Under `vmap`, `x[i]` becomes a gather that clips. Unlike the user's, it drops no axis."""
    mode, dropped = gather["mode"].name, gather["dimension_numbers"].collapsed_slice_dims
    return bool(mode == "PROMISE_IN_BOUNDS" or (mode == "CLIP" and not dropped))


def _stages_of_use(
    outputs: Sequence[Value],
    operations: Sequence[Operation],
    values: Mapping[Value, np.ndarray],
    count: int,
) -> dict[Value, np.ndarray]:
    nowhere = np.zeros(count, bool)
    used = dict.fromkeys(outputs, ~nowhere)
    for operation in reversed(operations):
        stages = np.any([used.setdefault(x, nowhere) for x in operation.results], axis=0)
        chosen = values.get(operation.operands[0]) if _is_choice(operation) else None
        for position, operand in enumerate(operation.operands):
            taken = stages
            if chosen is not None and position > 0:
                taken = stages & (chosen.reshape(count, -1) == position - 1).any(axis=1)
            used[operand] = used.get(operand, nowhere) | taken
    return used


def _fault(access: _Access, starts: np.ndarray, used: np.ndarray, stages: np.ndarray) -> str | None:
    if not starts.size:
        return None
    starts = starts.reshape(len(stages), -1, len(access.axes)).astype(int)
    sizes, window = np.take(access.shape, access.axes), np.take(access.window, access.axes)
    outside = ((starts < 0) | (starts + window > sizes)) & used[:, None, None]
    if not outside.any():
        return None
    stage, _, column = first = tuple(np.argwhere(outside)[0])
    # JAX has already added the size to a negative index.
    index = starts[first] + (-sizes[column] if starts[first] < 0 else window[column] - 1)
    when = "" if outside.any(axis=(1, 2)).all() else f" at stage {stages[stage]}"
    outcome = (
        "uses the nearest entry instead" if access.verb == "reads" else "drops or moves the write"
    )
    return (
        f"{access.verb} index {index} on axis {access.axes[column]} of an array of shape "
        f"{access.shape}{when}, which is out of range; JAX {outcome}. Make the array longer (the "
        "stages run from 0 to N), or limit the index with jnp.clip if this is meant"
    )
