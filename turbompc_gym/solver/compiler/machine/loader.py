"""Compiles a module's text for this processor, or finds it on disk, and loads it for good."""

import functools
import hashlib
import importlib.metadata
import platform
import threading
from typing import Any, NamedTuple

import numpy as np

from ...runtime.native import native
from . import disk
from .printer import INLINE, NAME, ROUNDING

_FEATURES = {"avx512": "+avx512f,+avx512dq,+avx512vl,+fma", "avx2": "+avx2,+fma", "baseline": ""}

_lock = threading.Lock()
_loaded: set[bytes] = set()


class Target(NamedTuple):
    """The instruction set that the native code has selected."""

    features: str
    width: int
    inline: frozenset[str]  # the kinds of node that it has instructions for

    @classmethod
    def current(cls) -> "Target":
        features = _FEATURES[native.instruction_set()]
        rounds = bool(features) or platform.machine().lower() in ("aarch64", "arm64")
        return cls(features, native.vector_width(), INLINE | ROUNDING if rounds else INLINE)


def load(text: str, pieces: int, target: Target) -> list[int]:
    """Returns the key by which the native code then knows the pieces."""
    identity = f"{_versions()} {target.features} {target.width}\n{text}"
    digest = hashlib.sha256(identity.encode()).digest()[:16]
    key, name = np.frombuffer(digest, np.int32).tolist(), f"turbompc_{digest.hex()}_"
    with _lock:
        if digest not in _loaded:
            if pieces:
                code = disk.read(digest) or _compiled(text.replace(NAME, name), digest, target)
                _engine().add_object_file(_llvm().ObjectFileRef.from_data(code))
                _engine().finalize_object()
            addresses = [_engine().get_function_address(f"{name}{i}") for i in range(pieces)]
            if not all(addresses):
                raise RuntimeError("LLVM could not load the machine code of a problem's function")
            native.register_code(key, addresses)
            _loaded.add(digest)
    return key


def _compiled(text: str, digest: bytes, target: Target) -> bytes:
    module = _llvm().parse_assembly(text)
    module.triple = _llvm().get_process_triple()
    code: bytes = _machine(target.features).emit_object(module)
    disk.write(digest, code)
    return code


@functools.cache
def _versions() -> str:
    names = ("turbompc-gym", "llvmlite")
    return " ".join([*map(importlib.metadata.version, names), _llvm().get_process_triple()])


@functools.cache
def _llvm() -> Any:
    from llvmlite import binding  # it takes a while to load, and not every program needs it

    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    return binding


def _new_machine(features: str) -> Any:
    """The graph has done what LLVM's passes would, so only its code generator runs."""
    target = _llvm().Target.from_triple(_llvm().get_process_triple())
    return target.create_target_machine(features=features, opt=1, jit=True)


_machine = functools.cache(_new_machine)


@functools.cache
def _engine() -> Any:
    return _llvm().create_mcjit_compiler(_llvm().parse_assembly(""), _new_machine(""))
