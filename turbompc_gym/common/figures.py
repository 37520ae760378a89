"""Pictures with no screen. Matplotlib loads on first use, and its global state is left alone."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FRAME_INCHES = (6.4, 4.0)  # 640 by 400 pixels: multiples of 16, as video codecs like


def new_figure(inches: tuple[float, float] = FRAME_INCHES) -> "Figure":
    from matplotlib.figure import Figure

    return Figure(figsize=inches, dpi=100, layout="constrained")


def rasterise(draw: Callable[["Figure"], None]) -> np.ndarray:
    """The (height, width, 3) bytes of what `draw` puts on a new figure."""
    from matplotlib.backends.backend_agg import FigureCanvasAgg

    figure = new_figure()
    draw(figure)
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    return np.asarray(canvas.buffer_rgba())[..., :3].copy()
