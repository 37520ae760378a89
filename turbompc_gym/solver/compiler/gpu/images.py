"""The kernel for one problem's whole solves. The solver's half of it serves every problem."""

import functools
import hashlib
import re
from collections.abc import Mapping

from ...runtime.native import SOURCES, included_from_the_root, sources_for
from ..machine import disk
from . import toolchain

_SOLVER, _TARGET = "cuda/whole_solve.cu", "cuda/target.cuh"
_FLAGS = (
    "--std=c++17",
    "--device-as-default-execution-space",
    "--relocatable-device-code=true",
    "--maxrregcount=128",  # what the kernel's launch bounds allow, for all that it calls
    "-DTG_BUILD=cuda",
)


def source_file(functions: str) -> str:
    """From the text that defines `describe` and `evaluate`."""
    return f'#include "{_TARGET}"\n\nnamespace turbompc::cuda {{\n\n{functions}\n}}\n'


def image(source: str, architecture: int) -> bytes:
    """For a GPU such as sm_89, which is 89. Raises `toolchain.CompileError`."""
    solver = _compiled(f'#include "{_SOLVER}"\n', architecture)
    return toolchain.link([solver, _compiled(source, architecture)], [f"-arch=sm_{architecture}"])


@functools.lru_cache(64)
def _compiled(source: str, architecture: int) -> bytes:
    flags, headers = [*_FLAGS, f"--gpu-architecture=sm_{architecture}"], _headers()
    key = hashlib.sha256(repr((toolchain.version(), flags, headers, source)).encode()).digest()
    if (code := disk.read(key)) is None:
        disk.write(key, code := toolchain.compile_object(source, headers, flags))
    return code


@functools.cache
def _headers() -> Mapping[str, str]:
    """NVRTC knows a header by the name in the #include, so each must have only one."""
    ours = {path: included_from_the_root(path, text) for path, text in sources_for(_SOLVER).items()}
    standard = re.findall(r"^#include <(.*)>", "\n".join(ours.values()), re.MULTILINE)
    return ours | dict.fromkeys(standard, (SOURCES / "cuda/standard.cuh").read_text("utf-8"))
