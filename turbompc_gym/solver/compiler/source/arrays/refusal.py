"""Says which operation cannot be printed, and which of the user's functions has it."""

import os
import re
from typing import Any

from ....runtime.jax_internals import Jaxpr, written_in
from ...flatten import Operation
from ...primitives import CUSTOM_CALLS, PLAIN_CALLS

_OURS = __file__[: __file__.rindex(f"{os.sep}solver{os.sep}") + 1]


class Refusal(Exception):
    def __init__(self, reason: str, operation: Operation) -> None:
        super().__init__(f"{reason}, at the operation {operation}")
        self.function = "a function"

    def located(self, jaxpr: Jaxpr, operation: Operation) -> "Refusal":
        """The outermost call that is the user's names it: one within may come from JAX's cache."""
        body: Any = jaxpr
        for position in operation.place:
            equation = body.eqns[position]
            found = re.fullmatch(r"(.*):(\d+):\d+ \((.*)\)", written_in(equation))
            if found and not found[1].startswith(_OURS):
                self.function = f"{found[3]} ({os.path.basename(found[1])}:{found[2]})"
                break
            body = equation.params.get(
                (PLAIN_CALLS | CUSTOM_CALLS).get(equation.primitive.name, "")
            )
        return self
