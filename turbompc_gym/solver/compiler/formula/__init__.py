"""Runs SQP's own elementwise arithmetic in a native interpreter, on the unfinished lanes only."""

from .fused import fused

__all__ = ["fused"]
