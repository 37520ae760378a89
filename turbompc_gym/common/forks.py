"""JAX's threads do not survive a fork: a child that computes would wait for them for ever."""

import functools
import os


@functools.cache
def _first_to_compute() -> int:
    return os.getpid()


def refuse_forked_process() -> None:
    """Call this before a computation that may be a process's first."""
    if _first_to_compute() != os.getpid():
        raise RuntimeError(
            "this process was forked after JAX had started, so JAX would hang in it: start "
            'subprocesses by "spawn", as with gym.make_vec(..., vector_kwargs={"context": "spawn"})'
        )
