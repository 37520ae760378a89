"""One function of (z, p, t), traced as a problem's is, and run in machine code at some stages."""

import jax
import numpy as np

from turbompc_gym.solver.compiler.derivatives.matrices import Derivatives
from turbompc_gym.solver.compiler.graph import ONE
from turbompc_gym.solver.compiler.graph_term import GraphTerm, entries_of
from turbompc_gym.solver.compiler.sums import Array, Sums
from turbompc_gym.solver.compiler.terms import VARIABLES
from turbompc_gym.solver.transcription.params import Params
from turbompc_gym.solver.transcription.tracing import Tracing


class StageFunction:
    def __init__(self, function, size, p, stages):
        self._tracing, self._stages = Tracing(Params(p), (), set()), np.arange(stages)
        self.traced = self._tracing.trace(self._tracing.name("f"), function, self._stages, size)

    def guarded(self, z, p, t):
        """As backend="jax" has it."""
        return self.traced((p, *self._tracing.closed_over), z, t)

    def on_graph(self, *names):
        """A function of one lane's z and p. It has a row for each stage of: the value; the
        Jacobian's columns; and the gradient and Hessian of the sum of the value's entries."""
        scalar = self.traced.scalar
        assert scalar is not None, self.traced.graph_or_reason
        derivatives, z, value = Derivatives(scalar.graph.copy()), scalar.variables, scalar.result
        gradient = derivatives.gradient(value, np.full(len(value), ONE), z)
        find = {
            "value": lambda: value,
            "columns": lambda: derivatives.jacobian(value, z).T,
            "gradient": lambda: gradient,
            "hessian": lambda: derivatives.hessian(gradient, z),
        }
        nodes = {name: find[name]() for name in names}
        parts = {(name, 0): entries_of(x) for name, x in nodes.items() if entries_of(x)}
        term, real = GraphTerm(derivatives, parts, self._stages), np.dtype(float)
        outputs = {
            name: Array((len(self._stages), x.size), real, True) for name, x in nodes.items()
        }

        def of_lane(z, p):
            leaves = p, *self._tracing.closed_over
            arrays = {VARIABLES: z, **dict(enumerate(leaves))}
            arrays |= self.traced.further_inputs(leaves, self._stages)
            inputs = {k: Array(x.shape, x.dtype, not isinstance(k, int)) for k, x in arrays.items()}
            return Sums(inputs, outputs, lambda: [term], None, None)(arrays)

        return of_lane


def run_once(function, *arguments):
    options = {"xla_backend_optimization_level": 0}
    return jax.tree.map(np.asarray, jax.jit(function, compiler_options=options)(*arguments))
