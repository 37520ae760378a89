"""A run's pictures."""

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from turbompc_gym.common.archive import FilePath, replacing
from turbompc_gym.common.figures import FRAME_INCHES, new_figure
from turbompc_gym.envs.task import Episode, Task
from turbompc_gym.train.evaluation import visited_states

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def save_picture(
    path: FilePath, draw: Callable[["Figure"], None], inches: tuple[float, float] = FRAME_INCHES
) -> None:
    figure = new_figure(inches)
    draw(figure)
    with replacing(path) as partial:
        figure.savefig(partial)


def draw_curves(figure: "Figure", metrics: Mapping[str, np.ndarray], names: Sequence[str]) -> None:
    """Each named metric against the step, under its moving mean."""
    names = [name for name in names if name in metrics]
    steps = metrics["step"]
    window = len(steps) // 25
    for axes, name in zip(figure.subplots(len(names), squeeze=False)[:, 0], names, strict=True):
        values = metrics[name]
        axes.plot(steps, values, "C0.-" if window < 2 else "C0", alpha=1 if window < 2 else 0.3)
        if window >= 2:
            mean = np.convolve(values, np.full(window, 1 / window), "valid")
            axes.plot(steps[window // 2 :][: len(mean)], mean, "C0", label=f"mean of {window}")
            axes.legend(frameon=False)
        finite = values[np.isfinite(values)]
        if len(finite) and 0 < 30 * finite.min() < finite.max():
            axes.set_yscale("log")
        axes.set(xlabel="step", ylabel=name.replace("_", " "))
        axes.grid(alpha=0.3)


def draw_comparison(figure: "Figure", task: Task, episodes: Mapping[str, Episode]) -> None:
    """The first episode of each batch, side by side."""
    panels: Any = figure.subfigures(1, len(episodes))
    for panel, (label, batch) in zip(panels, episodes.items(), strict=True):
        task.draw(panel, visited_states(batch))
        panel.suptitle(f"{label} training: return {batch.rewards[0].sum():.4g}")
