"""Trainers, run folders, evaluation and plots."""

if __name__ != "turbompc_gym.train":
    raise ImportError("import turbompc_gym.train: by another name it would copy every class")

from turbompc_gym.train.evaluation import evaluate
from turbompc_gym.train.imitation.demonstrations import Demonstrations, load_demonstrations
from turbompc_gym.train.imitation.recording import record_demonstrations
from turbompc_gym.train.runs.run import train

__all__ = ["Demonstrations", "evaluate", "load_demonstrations", "record_demonstrations", "train"]
