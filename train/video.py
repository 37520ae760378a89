"""An episode as a video file."""

import os
from collections.abc import Iterator
from pathlib import Path

import jax
import numpy as np
from tqdm.auto import tqdm

from turbompc_gym.common.archive import FilePath, replacing
from turbompc_gym.common.trees import take
from turbompc_gym.envs.task import State, Task


def check_video_path(path: FilePath) -> None:
    """Refuse, before any work is done, a file that could not be written."""
    suffix = Path(path).suffix.lower()
    if suffix not in (".gif", ".mp4"):
        raise ValueError(f"a video's name must end in .gif or .mp4, unlike {path}")
    if suffix == ".mp4":
        try:
            import imageio_ffmpeg  # noqa: F401
        except ImportError:
            raise ImportError(
                "an .mp4 needs the video extra (pip install 'turbompc-gym[video]'); a .gif does not"
            ) from None


def write_video(path: FilePath, task: Task, states: State, progress: bool = True) -> None:
    """Render each of one lane's states, to be played in real time."""
    check_video_path(path)
    ends = range(1, len(jax.tree.leaves(states)[0]) + 1)
    frames = (
        task.render(take(states, slice(end)))
        for end in tqdm(ends, unit="frame", desc="rendering", disable=not progress)
    )
    write = _write_gif if Path(path).suffix.lower() == ".gif" else _write_mp4
    with replacing(path) as partial:
        write(partial, frames, task.dt)


def _write_gif(path: Path, frames: Iterator[np.ndarray], dt: float) -> None:
    from PIL import Image

    images = [Image.fromarray(frame).quantize() for frame in frames]
    # A GIF counts in hundredths of a second; rounding the frames' times keeps the total right.
    ticks = np.diff(np.round(100 * dt * np.arange(len(images) + 1)))
    durations = [10 * max(int(tick), 2) for tick in ticks]
    images[0].save(path, "GIF", save_all=True, append_images=images[1:], duration=durations, loop=0)


def _write_mp4(path: Path, frames: Iterator[np.ndarray], dt: float) -> None:
    import imageio_ffmpeg

    # Otherwise ffmpeg is started through `fork`, which is not safe beside JAX's threads.
    os.environ.setdefault("IMAGEIO_FFMPEG_NO_PREVENT_SIGINT", "1")
    first = next(frames)
    size = first.shape[1], first.shape[0]
    writer = imageio_ffmpeg.write_frames(str(path), size, fps=1 / dt, macro_block_size=2)
    try:
        writer.send(None)
        writer.send(np.ascontiguousarray(first))
        for frame in frames:
            writer.send(np.ascontiguousarray(frame))
    finally:
        writer.close()
