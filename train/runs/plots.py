"""A run's pictures."""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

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


def draw_comparison(figure: "Figure", task: Task, episodes: Mapping[str, Episode]) -> None:
    """The first episode of each batch, side by side."""
    panels: Any = figure.subfigures(1, len(episodes))
    for panel, (label, batch) in zip(panels, episodes.items(), strict=True):
        task.draw(panel, visited_states(batch))
        panel.suptitle(f"{label} training: return {batch.rewards[0].sum():.4g}")
