"""Turns printed source into a GPU's machine code, at run time."""
