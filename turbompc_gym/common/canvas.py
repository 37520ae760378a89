"""Flat-coloured shapes, seen in perspective. Pillow loads on first use.

The world has z up. A pixel's coordinates run right and down from the frame's top left corner.
Shapes come in batches: the axis before the last holds one shape's corners.
"""

from collections.abc import Iterable, Sequence
from functools import cache, lru_cache
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

if TYPE_CHECKING:
    from PIL.Image import Image
    from PIL.ImageFont import FreeTypeFont, ImageFont

WIDTH, HEIGHT = 640, 400
FOCAL_LENGTH = 480.0  # pixels
NEAR = 0.3  # m; a shape with a corner nearer than this is left out
MARGIN = 12  # pixels between a panel and the frame's edge
SUN = np.array([0.36, 0.48, 0.8])  # towards it
WHITE, GREY, PANEL = (244, 247, 252), (160, 174, 198), (13, 18, 32)

Colour = tuple[int, ...]  # red, green, blue and perhaps opacity, 0 to 255


class Shape(NamedTuple):
    depth: float  # m
    corners: list[float]  # x, y, x, y, ... in pixels of the enlarged picture
    colour: Colour


class Camera(NamedTuple):
    eye: np.ndarray  # (3,), m
    axes: np.ndarray  # rows: right, down, forwards

    @classmethod
    def facing(cls, target: np.ndarray, heading: float, pitch: float, distance: float) -> "Camera":
        """`heading` is anticlockwise from x, and `pitch` is below the horizon, in radians."""
        cos, sin = np.cos(heading), np.sin(heading)
        level, up = np.array([cos, sin, 0.0]), np.array([0.0, 0.0, 1.0])
        forwards = np.cos(pitch) * level - np.sin(pitch) * up
        down = -np.sin(pitch) * level - np.cos(pitch) * up
        return cls(target - distance * forwards, np.array([[sin, -cos, 0.0], down, forwards]))

    def project(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The pixels (..., 2) and the depths (...) of points (..., 3)."""
        seen = (points - self.eye) @ self.axes.T
        pixels = FOCAL_LENGTH * seen[..., :2] / np.maximum(seen[..., 2:], NEAR)
        return pixels + np.array([WIDTH / 2, HEIGHT / 2]), seen[..., 2]


class Canvas:
    """One frame. It is drawn `scale` times too large and then averaged, which smooths its edges."""

    def __init__(self, camera: Camera, ground: Colour, scale: int) -> None:
        from PIL import Image, ImageDraw

        self.camera, self._scale = camera, scale
        self._image = Image.new("RGB", (scale * WIDTH, scale * HEIGHT), ground)
        self._pen = ImageDraw.Draw(self._image, "RGBA")

    def shapes(self, pixels: np.ndarray, depths: np.ndarray, colours: ArrayLike) -> list[Shape]:
        """Those in view of polygons (n, corners, 2), with one colour or a colour each."""
        low, high = pixels.min(axis=1), pixels.max(axis=1)
        # A NaN fails every comparison. Pillow is slow on a polygon far larger than the picture.
        inside = (high > 0) & (low < (WIDTH, HEIGHT)) & (high - low < 20 * WIDTH)
        shown = inside.all(axis=1) & (depths.min(axis=1) >= NEAR)
        colours = np.asarray(colours)
        colours = np.broadcast_to(colours, (len(pixels), colours.shape[-1]))[shown].astype(int)
        corners = (self._scale * pixels[shown]).reshape(-1, 2 * pixels.shape[1]).tolist()
        middles = depths[shown].mean(axis=1).tolist()
        return list(map(Shape, middles, corners, map(tuple, colours.tolist())))

    def faces(self, corners: np.ndarray, colours: ArrayLike) -> list[Shape]:
        """Polygons (n, corners, 3) in the world."""
        return self.shapes(*self.camera.project(corners), colours)

    def cord(self, points: np.ndarray, radius: ArrayLike, colours: ArrayLike) -> list[Shape]:
        """A round line through points (n, 3), in n - 1 pieces. `radius` is in metres."""
        pixels, depths = self.camera.project(points)
        reach = FOCAL_LENGTH * np.asarray(radius) / np.maximum(depths, NEAR)
        pieces = ribbon(pixels, reach)
        return self.shapes(pieces, np.column_stack([depths[:-1], depths[1:]]), colours)

    def balls(self, centres: np.ndarray, radius: float, colours: ArrayLike) -> list[Shape]:
        outline = radius * circle(12) @ self.camera.axes[:2]
        return self.faces(centres[:, None] + outline, colours)

    def paint(self, shapes: Iterable[Shape]) -> None:
        """In the order given."""
        for _, corners, colour in shapes:
            self._pen.polygon(corners, colour)

    def paint_by_depth(self, shapes: Iterable[Shape]) -> None:
        self.paint(sorted(shapes, key=lambda shape: -shape.depth))

    def overlay(self, pixels: np.ndarray, colours: ArrayLike) -> None:
        """Polygons (n, corners, 2), in the frame's own coordinates."""
        self.paint(self.shapes(pixels, np.ones((len(pixels), 1)), colours))

    def sky(self, zenith: Colour, horizon: Colour, haze: float) -> None:
        """Hides what is painted above the horizon, and veils it for `haze` pixels below."""
        _, down, forwards = self.camera.axes
        level = round(self._scale * (HEIGHT / 2 - FOCAL_LENGTH * forwards[2] / down[2]))
        above, veil = _sky(self._image.width, level, round(self._scale * haze), zenith, horizon)
        self._image.paste(above)
        self._image.paste(veil, (0, level), veil)

    def panel(self, left: float, top: float, width: float, height: float) -> None:
        box = [self._scale * edge for edge in (left, top, left + width, top + height)]
        self._pen.rounded_rectangle(box, 8 * self._scale, PANEL)

    def text(self, left: float, baseline: float, text: str, size: int, colour: Colour) -> float:
        """Returns where the text ends."""
        x, y = self._scale * left, round(self._scale * (baseline - size))
        for letter in text:
            mask, advance = _glyph(letter, self._scale * size)
            self._image.paste(colour, (round(x), y), mask)
            x += advance
        return x / self._scale

    def readout(self, entries: Sequence[tuple[str, str, str]]) -> None:
        """A panel at the bottom left, with a row for each label, number and unit."""
        height = 26 * len(entries) + 12
        top = HEIGHT - MARGIN - height
        self.panel(MARGIN, top, 172, height)
        for row, (label, number, unit) in enumerate(entries, 1):
            baseline = top + 26 * row
            self.text(MARGIN + 12, baseline, label, 12, GREY)
            end = self.text(MARGIN + 80, baseline, number, 21, WHITE)
            self.text(end + 4, baseline, unit, 13, GREY)

    def pixels(self) -> np.ndarray:
        """(HEIGHT, WIDTH, 3) bytes."""
        return np.array(self._image.reduce(self._scale))


def circle(corners: int) -> np.ndarray:
    """(corners, 2), of radius one."""
    angles = 2 * np.pi * np.arange(corners) / corners
    return np.column_stack([np.cos(angles), np.sin(angles)])


def band(one_side: np.ndarray, other_side: np.ndarray) -> np.ndarray:
    """The n - 1 quadrilaterals between two lines of n points."""
    return np.stack([one_side[:-1], one_side[1:], other_side[1:], other_side[:-1]], axis=1)


def ribbon(points: np.ndarray, half_width: ArrayLike) -> np.ndarray:
    """The `band` along a line of points (n, 2), or the level one along points (n, 3)."""
    padded = np.concatenate([points[:1], points, points[-1:]])
    along = padded[2:] - padded[:-2]
    across = np.zeros_like(along)
    across[:, 0], across[:, 1] = -along[:, 1], along[:, 0]
    across *= (half_width / np.maximum(np.hypot(along[:, 0], along[:, 1]), 1e-9))[:, None]
    return band(points + across, points - across)


def prism(bottom: np.ndarray, top: np.ndarray) -> np.ndarray:
    """The walls between two closed outlines. Their fronts face out if these run anticlockwise."""
    return band(np.vstack([bottom, bottom[:1]]), np.vstack([top, top[:1]]))


def blend(start: ArrayLike, end: ArrayLike, share: ArrayLike) -> np.ndarray:
    """A colour for each share, from `start` at 0 to `end` at 1 and beyond."""
    return start + np.clip(share, 0, 1)[..., None] * np.subtract(end, start)


def leading_finite(rows: np.ndarray) -> np.ndarray:
    """The rows before the first that a failed solve has spoilt."""
    sound = (np.abs(rows) < 1e12).all(axis=1)
    return rows[np.logical_and.accumulate(sound)]


@lru_cache(maxsize=8)
def _sky(
    width: int, level: int, haze: int, zenith: Colour, horizon: Colour
) -> tuple["Image", "Image"]:
    from PIL import Image

    above = blend(zenith, horizon, np.linspace(0, 1, level) ** 2)
    veil = blend((*horizon, 255), (*horizon, 0), 1 - np.linspace(1, 0, haze) ** 2)
    columns = (np.round(rows).astype(np.uint8)[:, None] for rows in (above, veil))
    first, second = (Image.fromarray(column.repeat(width, axis=1)) for column in columns)
    return first, second


@cache
def _font(size: int) -> "FreeTypeFont | ImageFont":
    from PIL import ImageFont

    return ImageFont.load_default(size)


@cache
def _glyph(letter: str, size: int) -> tuple["Image", float]:
    """Its mask and its advance. Setting whole lines afresh would take a third of a frame's time."""
    from PIL import Image, ImageDraw

    mask = Image.new("L", (size, 4 * size // 3))
    ImageDraw.Draw(mask).text((0, size), letter, 255, _font(size), anchor="ls")
    return mask, _font(size).getlength(letter)
