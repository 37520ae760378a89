"""The QP methods in plain JAX: the readable reference for native/core, and its second opinion."""

from .loop import solve

__all__ = ["solve"]
