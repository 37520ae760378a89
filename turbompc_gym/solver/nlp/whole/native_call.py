"""Makes a call on the CPU, by the names that native/bindings/solve_programs.hpp reads."""

import hashlib
import math
from collections.abc import Hashable, Mapping, Sequence

import jax
import jax.numpy as jnp
import numpy as np

from ...compiler.terms import ParameterLeaves
from ...runtime.batching import Shape, batch_shape, call_native
from ...runtime.native import native
from ...transcription.scaled_problem import ScaledProblem
from .description import Job, Subject, describe
from .programs import Programs, Questions, dynamics_pattern

Description = dict[str, object]


def leaves_among(arrays: Mapping[Hashable, jax.Array]) -> ParameterLeaves:
    return tuple(array for name, array in arrays.items() if isinstance(name, int))


def point_shapes(nlp: ScaledProblem) -> list[tuple[int, int]]:
    nodes = nlp.horizon + 1
    return [(nodes, nlp.variables), (nlp.horizon, nlp.states), (nodes, nlp.rows)]


class NativeCall:
    """One call, while it is lowered. It takes those of the named `arrays` that it comes to read."""

    def __init__(
        self, subject: Subject, job: Job, rank: int, arrays: Mapping[Hashable, jax.Array]
    ) -> None:
        self._subject, self._job, self._rank, self._arrays = subject, job, rank, arrays
        self._batch = batch_shape(rank, list(arrays.values()))
        nlp = subject.nlp
        self._span = native.row_span(nlp.horizon, nlp.variables, math.prod(self._batch))
        self._questions = Questions(nlp, subject.options, job != Job.SOLVE)
        self.programs = Programs(nlp, self._questions.in_order(), self._span)

    def __call__(
        self,
        results: Mapping[Hashable, Shape],
        found_count: int,
        places: Mapping[str, Sequence[Hashable]],
        more: Mapping[str, object],
    ) -> dict[Hashable, jax.Array]:
        """`places` has lists of arrays or results, which the description then gives by number."""
        places = {**places, "further": self.programs.further_inputs}
        read = dict.fromkeys(x for names in places.values() for x in names if x not in results)
        numbers = {name: i for i, name in enumerate([*read, *results])}
        description = {**self._described(), **more}
        description |= {key: [numbers[name] for name in names] for key, names in places.items()}
        description |= {"array_count": len(numbers), "first_result": len(read)}
        tables = _register(description | {"found_count": found_count}), self.programs.constants
        arrays, rank = [self._arrays[name].astype(float) for name in read], self._rank
        shapes = list(results.values())
        found = call_native("turbompc_solve", shapes, rank, list(map(np.array, tables)), arrays)
        # Lanes that differ only in what the call does not read share one result.
        whole = [jnp.broadcast_to(array, self._batch + array.shape[rank:]) for array in found]
        return dict(zip(results, whole, strict=True))

    def is_shared(self, name: Hashable) -> bool:
        """Whether all lanes have the same array."""
        return math.prod(self._arrays[name].shape[: self._rank]) == 1

    def _described(self) -> Description:
        (nlp, options, _, data), programs = self._subject, self.programs
        own = {x for x in data if not self.is_shared(x)}
        answers = [(x.words.tolist(), x.outputs, own.isdisjoint(x.read)) for x in programs.answers]
        return {
            **describe(self._subject, self._job, self._questions).attributes(),
            "time_limit": options.time_limit if options.time_limit and not self._job else 0.0,
            "job": int(self._job),
            "dynamics_pattern": dynamics_pattern(programs.terms, nlp.states, programs.width),
            "span": self._span,
            "slots": programs.slots,
            "inputs": programs.input_layouts({key: x.layout for key, x in data.items()}),
            "evaluations": answers,
        }


def _register(description: Description) -> np.ndarray:
    """Returns the key by which a call then names it. Any process finds the same."""
    identity = f"{native.instruction_set()} {description}"
    key = np.frombuffer(hashlib.sha256(identity.encode()).digest()[:16], np.int32)
    native.register_solve(key.tolist(), description)
    return key
