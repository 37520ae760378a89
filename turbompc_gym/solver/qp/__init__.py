"""Quadratic programs, and the back ends that solve them. It knows no user's function."""
