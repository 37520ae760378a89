"""Bayesian optimisation: a search space, an Optuna study over it, and the trainer."""
