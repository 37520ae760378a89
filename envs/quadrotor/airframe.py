"""The quadrotor's shape, for pictures."""

import numpy as np

from turbompc_gym.common.canvas import SUN, Canvas, Shape, blend, circle, prism
from turbompc_gym.envs.quadrotor.body import ROTORS

ROTOR_RADIUS = 0.068  # m
# Well below the true rate, which a video's frames would turn into noise.
BLADE_RATE = 17.0  # rad/s
FRONT, BACK, CARBON, SHELL = (255, 84, 140), (236, 242, 252), (16, 19, 28), (250, 250, 255)
ARM = (170, 182, 206)

_UP = np.array([0.0, 0.0, 1.0])
_HUBS = ROTORS + 0.025 * _UP
_RING = np.column_stack([circle(16), np.zeros(16)])
_DISCS = _HUBS[:, None] + ROTOR_RADIUS * _RING
_KEEL = np.array([[0.085, -0.012, 0], [0.085, 0.012, 0], [-0.06, 0.032, 0], [-0.06, -0.032, 0]])
_ROOF = _KEEL * [0.6, 0.7, 0] + [-0.01, 0, 0.04]
_HULL = np.concatenate([prism(_KEEL, _ROOF), prism(_KEEL * 0.8 - 0.025 * _UP, _KEEL), [_ROOF]])
_NORMALS = np.cross(_HULL[:, 2] - _HULL[:, 0], _HULL[:, 3] - _HULL[:, 1])
_NORMALS /= np.linalg.norm(_NORMALS, axis=1, keepdims=True)
_COLOURS = np.where(ROTORS[:, :1] > 0, FRONT, BACK)
_TURNS = np.sign(ROTORS[:, 0] * ROTORS[:, 1])  # diagonal rotors turn the same way


def body_axes(attitude: np.ndarray) -> np.ndarray:
    """As rows. `body.rotation` would take JAX longer than the whole quadrotor takes to draw."""
    w, (x, y, z) = attitude[0], attitude[1:]
    cross = np.array([[0, z, -y], [-z, 0, x], [y, -x, 0]])
    return np.eye(3) + 2 * (w * cross + cross @ cross)


def airframe(canvas: Canvas, position: np.ndarray, axes: np.ndarray, time: float) -> list[Shape]:
    def placed(points: np.ndarray) -> np.ndarray:
        return position + points @ axes

    shapes = canvas.faces(placed(_HULL), blend(CARBON, SHELL, 0.6 + 0.5 * _NORMALS @ axes @ SUN))
    shapes += canvas.faces(placed(_DISCS), np.column_stack([_COLOURS, np.full(4, 110)]))
    for rotor, hub, disc, colour, turn in zip(ROTORS, _HUBS, _DISCS, _COLOURS, _TURNS, strict=True):
        angle = turn * BLADE_RATE * time + 9 * hub[0]  # the offset keeps the rotors out of step
        blade = ROTOR_RADIUS * np.array([np.cos(angle), np.sin(angle), 0.0])
        shapes += canvas.cord(placed(np.array([0.2 * rotor, rotor, hub])), 0.008, ARM)
        shapes += canvas.cord(placed(np.array([hub - blade, hub + blade])), 0.004, colour)
        shapes += canvas.cord(placed(np.vstack([disc, disc[:1]])), 0.003, colour)
    return shapes


def silhouette(position: np.ndarray, axes: np.ndarray) -> np.ndarray:
    """Polygons (5, corners, 3) that cast its shadow: the rotors and the hull."""
    return position + np.concatenate([_DISCS, [_RING * [0.09, 0.06, 0]]]) @ axes
