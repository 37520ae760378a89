"""Finds NVIDIA's libraries: the wheels of the same CUDA as JAX's plugin, or else the system's."""

import ctypes
import importlib.util
from pathlib import Path

_MAJORS = (13, 12)


def load_library(name: str, mode: int = ctypes.DEFAULT_MODE) -> ctypes.CDLL:
    """`{}` in its name stands for CUDA's major version. Raises OSError."""
    nvidia = importlib.util.find_spec("nvidia")
    folders = list(map(Path, (nvidia and nvidia.submodule_search_locations) or ()))
    majors = [x for x in _MAJORS if importlib.util.find_spec(f"jax_cuda{x}_plugin")] or _MAJORS
    wheels = [
        path
        for major in majors
        for folder in folders
        for path in sorted(folder.glob(f"*/lib/{name.format(major)}"))
        if path.parts[-3] not in (f"cu{other}" for other in _MAJORS if other != major)
    ]
    errors = []
    for path in dict.fromkeys([*map(str, wheels), *map(name.format, majors)]):
        try:
            return ctypes.CDLL(path, mode)
        except OSError as error:
            errors.append(error)
    raise errors[0]
