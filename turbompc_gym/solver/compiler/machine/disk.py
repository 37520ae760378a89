"""Machine code on disk. An entry is a checksum, of its key and its code, and then the code."""

import contextlib
import hashlib
from pathlib import Path

import jax

from turbompc_gym.common.archive import write_atomically
from turbompc_gym.common.caches import cache_folder, prune

MAX_BYTES = 2**28
_CHECKSUM_BYTES = 32

_unpruned = MAX_BYTES  # bytes written since the folder was last trimmed


def folder() -> Path | None:
    return cache_folder("code") if jax.config.values["jax_enable_compilation_cache"] else None


def read(key: bytes) -> bytes | None:
    """None if the entry is missing or damaged."""
    if (path := _path(key)) is None:
        return None
    try:
        content = path.read_bytes() if path.stat().st_size <= MAX_BYTES else b""
        path.touch()  # the entries that were used longest ago are dropped first
    except OSError:
        return None
    code = content[_CHECKSUM_BYTES:]
    return code if content[:_CHECKSUM_BYTES] == _checksum(key, code) else None


def write(key: bytes, code: bytes) -> None:
    global _unpruned
    if path := _path(key):
        with contextlib.suppress(OSError):  # on a full disk the code is compiled again next time
            write_atomically(path, _checksum(key, code) + code)
        _unpruned += len(code)
        if _unpruned > MAX_BYTES / 64:  # looking at every entry is slow
            prune(path.parent, MAX_BYTES)
            _unpruned = 0


def _path(key: bytes) -> Path | None:
    parent = folder()
    return parent and parent / f"{key.hex()}-cache"


def _checksum(key: bytes, code: bytes) -> bytes:
    return hashlib.sha256(key + code).digest()
