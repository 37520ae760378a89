"""Random circuits: straights of any length, joined by arcs from hairpins to fast sweeps."""

import numpy as np

STEP = 3.0  # m between points
RADII = (9.0, 150.0)  # m


def random_circuit(seed: int, size: tuple[float, float] = (150.0, 600.0)) -> np.ndarray:
    """Rows of x, y and the two widths. `size` is the range of its distance from the middle, m."""
    random = np.random.default_rng(seed)
    while (points := _rounded(_polygon(random, random.uniform(*size)), random)) is None:
        pass
    chords = np.append(0.0, np.cumsum(np.abs(np.diff(points, append=points[0]))))
    places = np.linspace(0, chords[-1], round(chords[-1] / STEP), endpoint=False)
    line = np.interp(places, chords[:-1], points, period=chords[-1])[:: random.choice([-1, 1])]
    waves = np.sin(2 * np.pi * np.outer(places / chords[-1], random.integers(2, 9, 2)))
    return np.column_stack([line.real, line.imag, random.uniform(3.0, 6.0) + 0.8 * waves])


def _polygon(random: np.random.Generator, size: float) -> np.ndarray:
    count = random.integers(6, 16)
    angles = 2 * np.pi * (np.arange(count) + random.uniform(-0.4, 0.4, count)) / count
    return size * random.uniform(0.25, 1.0, count) * np.exp(1j * angles)


def _rounded(corners: np.ndarray, random: np.random.Generator) -> np.ndarray | None:
    """With an arc in each corner, or None if one has no room for the tightest."""
    arcs = []
    for before, corner, after in zip(
        np.roll(corners, 1), corners, np.roll(corners, -1), strict=True
    ):
        arriving, leaving = corner - before, after - corner
        turn, heading = np.angle(leaving / arriving), arriving / abs(arriving)
        widest = 0.49 * min(abs(arriving), abs(leaving)) / np.tan(abs(turn) / 2)
        if widest < RADII[0]:
            return None
        radius = min(np.exp(random.uniform(*np.log(RADII))), widest)
        start = corner - radius * np.tan(abs(turn) / 2) * heading
        inwards = 1j * np.sign(turn) * radius * heading
        arcs.append(start + inwards * (1 - np.exp(1j * np.linspace(0, turn, 100))))
    return np.concatenate(arcs)
