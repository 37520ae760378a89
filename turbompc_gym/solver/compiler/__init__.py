"""Reads JAX's traces: as flat lists of operations, and as graphs of scalars.

It knows nothing of problems or of native code. What it does not understand, it declines.
"""
