"""NVRTC and nvJitLink, which `jax[cuda]` installs. Neither needs a GPU, a driver or a toolkit."""

import ctypes
import functools
import logging
from collections.abc import Callable, Mapping, Sequence
from ctypes import byref, c_char_p, c_int, c_size_t, c_void_p

from ...runtime.nvidia import load_library

_CUBIN = 1  # an nvJitLinkInputType


class CompileError(RuntimeError):
    pass


def version() -> str:
    major, minor = c_int(), c_int()
    _library("nvrtc").nvrtcVersion(byref(major), byref(minor))
    return f"{major.value}.{minor.value}"


def compile_object(source: str, headers: Mapping[str, str], flags: Sequence[str]) -> bytes:
    """`headers` has the text for each name that an #include gives."""
    nvrtc, program = _library("nvrtc"), c_void_p()
    nvrtc.nvrtcGetErrorString.restype = c_char_p
    given = len(headers), _strings(list(headers.values())), _strings(list(headers))
    status = nvrtc.nvrtcCreateProgram(byref(program), source.encode(), b"source.cu", *given)
    try:
        if status := status or nvrtc.nvrtcCompileProgram(program, len(flags), _strings(flags)):
            log = _fetch(program, nvrtc.nvrtcGetProgramLogSize, nvrtc.nvrtcGetProgramLog)
            raise CompileError(f"{nvrtc.nvrtcGetErrorString(status).decode()}: {_text(log)}")
        return _fetch(program, nvrtc.nvrtcGetCUBINSize, nvrtc.nvrtcGetCUBIN)
    finally:
        nvrtc.nvrtcDestroyProgram(byref(program))


def link(objects: Sequence[bytes], flags: Sequence[str]) -> bytes:
    def function(name: str) -> Callable[..., int]:
        """Early versions of CUDA 12 have only the numbered names."""
        library = _library("nvJitLink")
        return getattr(library, f"nvJitLink{name}", None) or library[f"__nvJitLink{name}_12_0"]

    linker, flags = c_void_p(), [*flags, "-verbose"]
    status = function("Create")(byref(linker), len(flags), _strings(flags))
    try:
        for code in objects:
            status = status or function("AddData")(linker, _CUBIN, code, c_size_t(len(code)), b"")
        if status := status or function("Complete")(linker):
            log = _fetch(linker, function("GetErrorLogSize"), function("GetErrorLog"))
            raise CompileError(f"nvJitLink failed with status {status}: {_text(log)}")
        usage = _fetch(linker, function("GetInfoLogSize"), function("GetInfoLog"))
        logging.getLogger(__name__).debug(_text(usage))
        return _fetch(linker, function("GetLinkedCubinSize"), function("GetLinkedCubin"))
    finally:
        function("Destroy")(byref(linker))


@functools.cache
def _library(name: str) -> ctypes.CDLL:
    try:
        return load_library(f"lib{name}.so.{{}}")
    except OSError as error:
        raise CompileError(
            f"{name} did not load ({error}); the cuda12 and cuda13 extras install it"
        ) from None


def _strings(texts: Sequence[str]) -> "ctypes.Array[c_char_p]":
    return (c_char_p * len(texts))(*map(str.encode, texts))


def _fetch(owner: c_void_p, size_of: Callable[..., int], copy: Callable[..., int]) -> bytes:
    size = c_size_t()
    if owner:
        size_of(owner, byref(size))
    content = ctypes.create_string_buffer(size.value)
    if size.value:
        copy(owner, content)
    return content.raw


def _text(log: bytes) -> str:
    return log.decode(errors="replace").strip("\0\n")[:2000]
