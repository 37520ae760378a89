"""The emulated GPU that native/cuda/tests.mk builds: inside JAX, and as programs of its own."""

import ctypes
import dataclasses
import functools
import hashlib
import os
import platform
import shutil
import subprocess
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from turbompc_gym.solver.compiler import sums
from turbompc_gym.solver.compiler.gpu import images
from turbompc_gym.solver.nlp.whole import derivative, solution
from turbompc_gym.solver.qp import dispatch as qp
from turbompc_gym.solver.qp import native_systems
from turbompc_gym.solver.qp.cuda import loader as cuda

ROOT = Path(__file__).parents[2]
BUILD = ROOT / os.environ.get("TURBOMPC_CUDA_BUILD", "build/cuda")


@functools.cache
def library():
    loaded = ctypes.CDLL(str(BUILD / "libemulator.so"), ctypes.RTLD_GLOBAL)
    loaded.emulated_failure.restype = ctypes.c_char_p
    for name in ("cuda_qp", "cuda_system", "cuda_solve", "cudss_qp", "cudss_system"):
        handler = jax.ffi.pycapsule(loaded[f"emulated_turbompc_{name}"])
        jax.ffi.register_ffi_target(f"turbompc_{name}", handler, platform="cpu")
    return loaded


def count(name):
    """How often a function of CUDA or cuDSS has been called, or another count by name."""
    return library().emulated_count(name.encode())


@functools.cache
def module(name, variant):
    """The image of a source that `host_image` has seen, for the build with that sanitiser."""
    path = BUILD / "modules" / f"{name}.{variant}.so"
    folder = os.environ.get("TURBOMPC_CUDA_BUILD", "build/cuda")
    command = [
        "make",
        "-sf",
        "native/cuda/tests.mk",
        f"BUILD={folder}",
        f"{folder}/modules/{path.name}",
    ]
    subprocess.run(command, cwd=ROOT, check=True, env=os.environ | {"MAKEFLAGS": ""})
    return bytes(path)


def host_image(source, architecture):
    path = BUILD / "modules" / f"{hashlib.sha256(source.encode()).hexdigest()[:20]}.cu"
    if not path.exists():
        path.parent.mkdir(exist_ok=True)
        path.write_text(source)
    return module(path.stem, "plain")


def install(monkeypatch):
    """Makes the CPU pass for a GPU in all that is compiled from now on."""

    def for_gpu(holder):
        if holder.options.backend != "cpu":
            return holder
        options = dataclasses.replace(holder.options, backend="cuda")
        replace = getattr(holder, "_replace", functools.partial(dataclasses.replace, holder))
        return replace(options=options)

    edits = {
        qp._QpKernel: for_gpu,
        solution.WholeSolve: lambda k: dataclasses.replace(k, subject=for_gpu(k.subject)),
    }
    others = native_systems._SystemKernel, sums.Sums, derivative._Response, derivative._Transpose
    for kind in (*edits, *others):

        def on_gpu(kernel, _, *rest, run=kind.run):
            return run(edits.get(type(kernel), lambda k: k)(kernel), "cuda", *rest)

        monkeypatch.setattr(kind, "run", on_gpu)
    monkeypatch.setattr(cuda, "devices", lambda: jax.devices("cpu"))
    monkeypatch.setattr(cuda, "architecture", lambda _: 89)
    monkeypatch.setattr(images, "image", host_image)
    monkeypatch.setattr(cuda, "library_path", lambda _: BUILD / "libemulator.so")
    monkeypatch.setattr(cuda, "load", lambda _: library())


class Call(NamedTuple):
    """One call of a handler."""

    target: str
    arguments: list[np.ndarray]
    shapes: list[tuple[int, ...]]
    attributes: dict[str, Any]

    def changed(self, target=None, **attributes):
        return self._replace(target=target or self.target, attributes=self.attributes | attributes)

    def run(self):
        """Through XLA."""
        library()
        types = [jax.ShapeDtypeStruct(shape, np.float64) for shape in self.shapes]
        call = jax.ffi.ffi_call(self.target, types)
        return jax.device_get(call(*self.arguments, **self.attributes))

    def fields(self, variant):
        """As emulation/replay.cpp reads them."""

        def of_array(array):
            return str(array.dtype).encode(), np.int64(array.shape).tobytes(), array.tobytes()

        yield self.target.encode()
        for arrays in (self.arguments, [np.full(shape, np.nan) for shape in self.shapes]):
            yield b"%d" % len(arrays)
            for array in arrays:
                yield from of_array(array)
        yield b"%d" % len(self.attributes)
        for name, value in sorted(self.attributes.items()):
            if name == "sm_89":
                value = np.frombuffer(
                    module(Path(value.decode()).name.split(".")[0], variant), np.uint8
                )
            yield from (name.encode(), *of_array(np.array(value)))


def start_replay(variant, calls):
    fields = (field for call in calls for field in call.fields(variant))
    command = [BUILD / f"replay_{variant}"]
    # Older sanitisers cannot cope with the address randomisation of newer kernels.
    fixed = ["setarch", platform.machine(), "-R"]
    if shutil.which("setarch") and subprocess.run([*fixed, "true"], check=False).returncode == 0:
        command = fixed + command
    return subprocess.run(
        command,
        input=b"".join(np.int64(len(field)).tobytes() + field for field in fields),
        capture_output=True,
        check=False,
        timeout=1200,
        env=os.environ | {"TSAN_OPTIONS": "halt_on_error=1", "ASAN_OPTIONS": "detect_leaks=0"},
    )


def replay(variant, calls):
    """Each call's results, from the build with that sanitiser, which must have nothing to say."""
    process = start_replay(variant, calls)
    assert process.returncode == 0 and not process.stderr, process.stderr.decode()
    sizes = [int(np.prod(shape)) for call in calls for shape in call.shapes]
    parts = iter(np.split(np.frombuffer(process.stdout), np.cumsum(sizes)))
    return [[next(parts).reshape(shape) for shape in call.shapes] for call in calls]
