"""Solves the nonlinear program, judges the result, and differentiates it."""
