"""The keywords of `train`, and the flags, of an imitation run."""

from collections.abc import Mapping
from dataclasses import dataclass
from math import inf
from typing import Any

from turbompc_gym.common.arguments import check_choice, positive_number, whole_number
from turbompc_gym.train.trainer import setting

STARTS = ("policy", "bounds", "weights", "log-weights")


@dataclass(frozen=True)
class ImitationSettings:
    steps: int = setting(1000, "gradient steps")
    demos: str | None = setting(None, "a .npz or CSV file; default: imitate the task's own MPC")
    demo_count: int = setting(100, "demonstrations to draw from the task's own MPC")
    loss: str | None = setting(None, "plans or actions; default: plans, if the demos have them")
    batch: int = setting(256, "demonstrations in a step, if there are as many")
    restarts: int = setting(1, "starts to train side by side; the best is kept")
    start: str | None = setting(None, f"starting weights: {', '.join(STARTS)}")
    start_low: float = setting(0.5, "lower end for the starts weights and log-weights")
    start_high: float = setting(12.0, "upper end for the starts weights and log-weights")
    learning_rate: float | None = setting(None, "Adam's first rate; default 0.15, neural 0.02")
    training_options: Mapping[str, Any] | None = setting(None, "solver options for training alone")

    def __post_init__(self) -> None:
        whole_number("steps", self.steps, 0)
        whole_number("demo_count", self.demo_count, most=100_000)
        whole_number("batch", self.batch)
        whole_number("restarts", self.restarts, most=1000)
        check_choice("loss", self.loss or "plans", ["plans", "actions"])
        check_choice("start", self.start or "policy", STARTS)
        if self.learning_rate is not None:
            positive_number("learning_rate", self.learning_rate)
        if not isinstance(self.training_options, Mapping | None):
            raise ValueError('training_options must be like {"tolerance": 1e-4}')
        if not -inf < self.start_low <= self.start_high < inf:
            raise ValueError("start_low and start_high must be finite and in this order")
        if self.start == "weights":
            positive_number("start_low", self.start_low)
