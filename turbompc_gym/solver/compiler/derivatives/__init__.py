"""Differentiates a graph, into further nodes of the same graph."""
