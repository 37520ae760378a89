"""Reads JAX's traces as graphs of scalars, differentiates those, and turns them into code.

It knows nothing of problems. What it does not understand, it declines.
"""
