"""Evaluates stage functions as straight-line scalar programs, in native code.

XLA runs a small Jacobian as many dense array operations with short inner loops. Written out in
scalars, its zeros fold away, and what is left is vectorised across stages and problems. A function
that does not fit (a loop, a look-up that depends on the state, a large network) stays in XLA.
"""

from .formula import fused
from .kernel import add_up_fast

__all__ = ["add_up_fast", "fused"]
