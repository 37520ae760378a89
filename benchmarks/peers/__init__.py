"""Other solvers, set up for those problems."""
