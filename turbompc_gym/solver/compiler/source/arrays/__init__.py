"""Prints what surrounds a solve, such as a policy's network, as loops over arrays."""
