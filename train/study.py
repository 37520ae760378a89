"""The public path of Bayesian optimisation for any JAX function. Importing it needs Optuna."""

from turbompc_gym.train.bayes.study import Study, maximise

__all__ = ["Study", "maximise"]
