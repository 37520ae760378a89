"""An episode as a video file."""

import os
from collections.abc import Iterator
from pathlib import Path

import jax
import numpy as np
from tqdm.auto import tqdm

from turbompc_gym.common.archive import FilePath, replacing
from turbompc_gym.common.trees import take
from turbompc_gym.envs.task import Episode, draws_plan, render_frame
from turbompc_gym.policies.policy import MpcPolicy
from turbompc_gym.train.evaluation import visited_states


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


def planned_paths(policy: MpcPolicy, observations: np.ndarray) -> Iterator[np.ndarray | None]:
    """The MPC's path at each observation of an episode, which keeps none: it plans them again."""
    if not draws_plan(policy.task):
        yield from [None] * len(observations)
        return
    state = None
    for observation in observations:
        _, state = policy.predict(observation, state)
        yield policy.path(state)


def write_video(
    path: FilePath, policy: MpcPolicy, episodes: Episode, progress: bool = True
) -> None:
    """Render the first of a batch of episodes, to be played in real time."""
    check_video_path(path)
    task, states = policy.task, visited_states(episodes)
    count = len(jax.tree.leaves(states)[0])
    plans = planned_paths(policy, np.asarray(episodes.observations[0, :count]))
    frames = (
        render_frame(task, take(states, slice(index + 1)), plan)
        for index, plan in enumerate(
            tqdm(plans, "rendering", count, unit="frame", disable=not progress)
        )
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
