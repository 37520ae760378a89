"""Pictures of the robot with no screen: by MuJoCo where OpenGL works, else as a skeleton."""

import atexit
import ctypes.util
import importlib
import os
import sys
import warnings
from collections.abc import Callable
from functools import cache
from typing import TYPE_CHECKING

import mujoco
import numpy as np
from numpy.typing import ArrayLike

from turbompc_gym.common.figures import rasterise
from turbompc_gym.envs.humanoid.robot import PELVIS, load_spec

if TYPE_CHECKING:
    from matplotlib.figure import Figure

WIDTH, HEIGHT = 640, 400
CAMERA = "side"
SKY_COLOUR = (0.88, 0.92, 0.96)
PUSH_COLOUR = (0.9, 0.25, 0.15)

Arrow = tuple[np.ndarray, np.ndarray, float]  # tail, head, opacity
Painter = Callable[[mujoco.MjData, Arrow | None], np.ndarray]


def render_robot(qpos: ArrayLike, push: np.ndarray, opacity: float) -> np.ndarray:
    """An RGB frame of the robot in this pose, with an arrow for a push on its pelvis."""
    model = _model()
    data = mujoco.MjData(model)
    data.qpos = np.asarray(qpos)
    mujoco.mj_kinematics(model, data)
    mujoco.mj_comPos(model, data)
    mujoco.mj_camlight(model, data)

    force = np.append(push, 0.0)
    arrow = None
    if opacity > 0 and force.any():
        direction = force / np.linalg.norm(force)
        head = data.xpos[PELVIS] - 0.12 * direction
        length = 0.15 + min(np.linalg.norm(force) / 250, 0.8)  # m
        arrow = (head - length * direction, head, float(opacity))
    return _painter()(data, arrow)


@cache
def _model() -> mujoco.MjModel:
    spec = load_spec()
    spec.add_texture(
        name="sky",
        type=mujoco.mjtTexture.mjTEXTURE_SKYBOX,
        builtin=mujoco.mjtBuiltin.mjBUILTIN_FLAT,
        rgb1=SKY_COLOUR,
        rgb2=SKY_COLOUR,
        width=4,
        height=24,
    )
    spec.camera(CAMERA).fovy = 35.0
    spec.visual.global_.offwidth, spec.visual.global_.offheight = WIDTH, HEIGHT
    # Without a GPU the default quality is several times as slow.
    quality = spec.visual.quality
    quality.shadowsize, quality.offsamples = 1024, 0
    quality.numslices, quality.numstacks, quality.numquads = 16, 8, 1
    return spec.compile()


@cache
def _painter() -> Painter:
    choice = os.environ.get("MUJOCO_GL", "").lower().strip()
    if choice in ("disable", "disabled", "off", "false", "0"):
        return _paint_skeleton
    try:
        return _OpenGlPainter(_context_class(choice)(WIDTH, HEIGHT))
    except Exception as error:  # each OpenGL back end fails with errors of its own
        warnings.warn(
            f"OpenGL is not available ({error!s:.80}), so the humanoid is drawn as a skeleton. "
            "Install EGL or OSMesa (Debian: libegl1 libgl1-mesa-dri), "
            "or set MUJOCO_GL=disable to ask for the skeleton.",
            stacklevel=1,
        )
        return _paint_skeleton


def _context_class(choice: str) -> type:
    if choice or sys.platform != "linux":
        return mujoco.GLContext
    # MuJoCo's own default on Linux opens a window.
    for library in ("EGL", "OSMesa"):
        if ctypes.util.find_library(library):
            return importlib.import_module(f"mujoco.{library.lower()}").GLContext
    raise ImportError("found neither libEGL nor libOSMesa")


class _OpenGlPainter:
    def __init__(self, context: "mujoco.GLContext") -> None:
        self.context = context
        context.make_current()
        self.buffers = mujoco.MjrContext(_model(), mujoco.mjtFontScale.mjFONTSCALE_100)
        mujoco.mjr_setBuffer(mujoco.mjtFramebuffer.mjFB_OFFSCREEN, self.buffers)
        self.scene = mujoco.MjvScene(_model(), maxgeom=200)
        self.camera = mujoco.MjvCamera()
        self.camera.type = mujoco.mjtCamera.mjCAMERA_FIXED
        self.camera.fixedcamid = _model().camera(CAMERA).id
        atexit.register(self.close)

    def __call__(self, data: mujoco.MjData, arrow: Arrow | None) -> np.ndarray:
        everything = mujoco.mjtCatBit.mjCAT_ALL
        options = mujoco.MjvOption()
        mujoco.mjv_updateScene(_model(), data, options, None, self.camera, everything, self.scene)
        if arrow:
            self._add_arrow(*arrow)
        pixels = np.empty((HEIGHT, WIDTH, 3), np.uint8)
        viewport = mujoco.MjrRect(0, 0, WIDTH, HEIGHT)
        with self.context.as_current():
            mujoco.mjr_render(viewport, self.scene, self.buffers)
            mujoco.mjr_readPixels(pixels, None, viewport, self.buffers)
        return pixels[::-1].copy()

    def close(self) -> None:
        with self.context.as_current():
            self.buffers.free()
        self.context.free()

    def _add_arrow(self, tail: np.ndarray, head: np.ndarray, opacity: float) -> None:
        geom, kind = self.scene.geoms[self.scene.ngeom], mujoco.mjtGeom.mjGEOM_ARROW
        colour = np.array([*PUSH_COLOUR, opacity], np.float32)
        mujoco.mjv_initGeom(geom, kind, np.zeros(3), np.zeros(3), np.eye(3).ravel(), colour)
        # MuJoCo draws an arrow over the first half of its span.
        mujoco.mjv_connector(geom, kind, 0.025, tail, 2 * head - tail)
        self.scene.ngeom += 1


def _paint_skeleton(data: mujoco.MjData, arrow: Arrow | None) -> np.ndarray:
    return rasterise(lambda figure: _draw_skeleton(figure, data, arrow))


def _draw_skeleton(figure: "Figure", data: mujoco.MjData, arrow: Arrow | None) -> None:
    model, camera = _model(), data.camera(CAMERA)
    figure.set_layout_engine("none")
    axes = figure.add_axes((0, 0, 1, 1))
    top = np.tan(np.radians(model.camera(CAMERA).fovy[0]) / 2)
    axes.set(xlim=(-top * WIDTH / HEIGHT, top * WIDTH / HEIGHT), ylim=(-top, top))
    axes.set_axis_off()

    def project(points: ArrayLike) -> np.ndarray:
        seen = (np.asarray(points) - camera.xpos) @ camera.xmat.reshape(3, 3)
        return (seen[..., :2] / -seen[..., 2:]).T

    for at in np.linspace(-1, 1, 9):
        floor_lines = [[[at, -1, 0], [at, 1, 0]], [[-1, at, 0], [1, at, 0]]]
        axes.plot(*project(floor_lines), color="0.85", linewidth=1)

    bodies = np.arange(PELVIS + 1, model.nbody)
    bones = np.stack([data.xpos[model.body_parentid[bodies]], data.xpos[bodies]], axis=1)
    torso = data.body("torso_link")
    head = torso.xpos + 0.43 * torso.xmat.reshape(3, 3)[:, 2]
    axes.plot(*project(bones), "o-", color="0.25", linewidth=3, markersize=4)
    axes.plot(*project([torso.xpos, head]), "o-", color="0.25", lw=3, ms=24, markevery=[1])
    for side in ("left", "right"):
        foot = model.body(f"{side}_ankle_roll_link").id
        corners = data.geom_xpos[(model.geom_bodyid == foot) & (model.geom_conaffinity > 0)]
        axes.fill(*project(corners[[0, 1, 3, 2]]), color="0.5")

    if arrow:
        style = {"color": PUSH_COLOUR, "alpha": arrow[2], "width": 5, "headwidth": 16}
        axes.annotate("", tuple(project(arrow[1])), tuple(project(arrow[0])), arrowprops=style)
