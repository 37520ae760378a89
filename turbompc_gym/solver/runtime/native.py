"""Loads the native code, and registers its handlers with XLA.

TURBOMPC_INSTRUCTION_SET (avx512, avx2 or baseline) overrides the widest supported instruction set,
and TURBOMPC_THREADS caps the threads that one native call uses.
"""

import importlib
import os
import posixpath
import re
from pathlib import Path

import jax

native = importlib.import_module("turbompc_gym._native")

SOURCES = Path(native.__file__ or "").with_name("native_sources")  # a part of native/
_INCLUDE = re.compile(r'^#include "(.*)"', re.MULTILINE)

OPERATION_CODES = {name: code for code, name in enumerate(native.operations())}


def counted(*lists: list[int]) -> list[int]:
    """The lists as a native program holds them, each after its length."""
    return [word for words in lists for word in (len(words), *words)]


def sources_for(*names: str) -> dict[str, str]:
    """The text of these files and of all that they include, by their paths within native/."""
    found, pending = dict[str, str](), list(names)
    while pending:
        if (name := pending.pop()) not in found:
            found[name] = text = (SOURCES / name).read_text("utf-8")
            pending += _INCLUDE.findall(included_from_the_root(name, text))
    return dict(sorted(found.items()))


def included_from_the_root(name: str, text: str) -> str:
    """That file's text, with each of our headers named by its path within native/."""

    def renamed(include: re.Match[str]) -> str:
        path = posixpath.normpath(f"{name}/../{include[1]}")
        return f'#include "{path}"'

    return _INCLUDE.sub(renamed, text)


def _configure() -> None:
    for name, handler in native.handlers().items():
        jax.ffi.register_ffi_target(name, handler, platform="cpu")
    if instruction_set := os.environ.get("TURBOMPC_INSTRUCTION_SET"):
        native.select_instruction_set(instruction_set.lower())
    if threads := os.environ.get("TURBOMPC_THREADS"):
        if not threads.isdecimal() or not 0 < int(threads) < 2**16:
            raise ValueError(f"TURBOMPC_THREADS must be a positive integer, not {threads!r}")
        native.limit_threads(int(threads))


_configure()
