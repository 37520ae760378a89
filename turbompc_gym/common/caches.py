"""Folders of compiled code, which can always be made again."""

import contextlib
import functools
import os
import stat
from pathlib import Path

import jax

from turbompc_gym.common.archive import PARTIAL_PREFIX

_MAX_BYTES = 2**30  # of the programs that XLA has compiled
_MIN_COMPILE_SECONDS = 0.05


def cache_folder(name: str) -> Path | None:
    """It is made if need be. None if that fails, or if another user could put code into it."""
    try:
        home = os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
        folder = Path(os.environ.get("TURBOMPC_CACHE_DIR") or Path(home, "turbompc-gym"), name)
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        found = folder.stat()
    except (OSError, RuntimeError):  # no home to write in
        return None
    private = found.st_uid == os.geteuid() and not found.st_mode & (stat.S_IWGRP | stat.S_IWOTH)
    return folder if private and os.access(folder, os.W_OK) else None


def prune(folder: Path, max_bytes: int) -> None:
    """Drops the oldest entries beyond `max_bytes`, and the empty ones that a killed run leaves."""
    with contextlib.suppress(OSError):  # another process may be pruning too
        paths = {*folder.glob("*-cache"), *folder.glob(f"{PARTIAL_PREFIX}*")}
        entries = [(path.stat(), path) for path in paths]
        total = 0
        for found, path in sorted(entries, key=lambda entry: -entry[0].st_mtime):
            total += found.st_size
            if total > max_bytes or found.st_size == 0:
                path.unlink()


@functools.cache
def enable_compilation_cache() -> None:
    """Keep compiled programs in the user's cache folder, unless JAX has been told otherwise.

    A folder of the user's own (JAX_COMPILATION_CACHE_DIR) is left alone, with its settings, and
    JAX_ENABLE_COMPILATION_CACHE=false turns the cache off.
    """
    settings = jax.config.values
    if not settings["jax_enable_compilation_cache"]:
        return
    if settings["jax_compilation_cache_dir"] is not None:
        return
    if (folder := cache_folder("jax")) is None:  # `doctor` shows the cache as off
        return
    prune(folder, _MAX_BYTES)
    jax.config.update("jax_compilation_cache_dir", str(folder))
    threshold, default = "jax_persistent_cache_min_compile_time_secs", 1.0
    if settings[threshold] == default and threshold.upper() not in os.environ:
        jax.config.update(threshold, _MIN_COMPILE_SECONDS)


def describe_cache() -> str:
    settings = jax.config.values
    folder = settings["jax_compilation_cache_dir"]
    return folder if folder and settings["jax_enable_compilation_cache"] else "off"
