"""The targets, and a folder that has been built for one."""

import ctypes
import hashlib
import os
import subprocess
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

HERE = Path(__file__).parent
PAGE = 4096  # bytes: more than any workspace must be aligned to
STRICT = ("-Wall", "-Wextra", "-Wpedantic", "-Werror")


class Target(NamedTuple):
    flags: Sequence[str]
    prefix: str = ""  # of its tools' names
    linking: Sequence[str | Path] = ()
    emulator: Sequence[str] = ()


_M7 = ("-mcpu=cortex-m7", "-mthumb", "-mfpu=fpv5-d16", "-mfloat-abi=hard")
_BOARD = ("-machine", "mps2-an500", "-display", "none", "-semihosting", "-kernel")
TARGETS = {
    "plain": Target(["-O2"]),
    "quick": Target(["-O0"]),
    "native": Target(["-O2", "-march=native"]),
    "sanitized": Target(
        ["-Og", "-march=native", "-fsanitize=address,undefined", "-fno-sanitize-recover=all"]
    ),
    "aarch64": Target(["-O2"], "aarch64-linux-gnu-", ["-static"], ["qemu-aarch64"]),
    "cortex-m7": Target(
        ["-O2", *_M7],
        "arm-none-eabi-",
        [
            "--specs=rdimon.specs",
            "-nostartfiles",
            "-T",
            HERE / "cortex_m7.ld",
            HERE / "cortex_m7.c",
        ],
        ["qemu-system-arm", *_BOARD],
    ),
}


class Steps(NamedTuple):
    status: np.ndarray
    failed: np.ndarray
    seconds: np.ndarray
    actions: np.ndarray
    printed: str


def run(*command: str | Path, cwd: Path | None = None) -> str:
    done = subprocess.run(
        command, cwd=cwd, capture_output=True, text=True, check=False, timeout=900
    )
    if done.returncode or done.stderr:
        raise RuntimeError(f"{command[0]} ended with {done.returncode}: {done.stderr[-4000:]}")
    return done.stdout


class Build:
    """The solver's file is the same for all problems, so `cache` keeps its object."""

    def __init__(self, folder: Path, target: Target, cache: Path, name: str = "controller") -> None:
        self.folder, self._target = folder, target
        sources = [folder / f"{name}_solver.cpp", *sorted((folder / "turbompc").rglob("*.hpp"))]
        key = hashlib.sha256(repr([target, *map(Path.read_bytes, sources)]).encode()).hexdigest()
        self.objects = [folder / f"{name}.o", cache / f"{key}.o"]
        self._compile(folder / f"{name}.cpp", self.objects[0])
        if not self.objects[1].exists():
            self._compile(sources[0], partial := cache / f"{key}.{os.getpid()}")
            partial.replace(self.objects[1])

    def tool(self, name: str, *arguments: str | Path) -> str:
        return run(self._target.prefix + name, *arguments, cwd=self.folder)

    def link(self, program: Path) -> list[str | Path]:
        """As C, with no C++ library. Returns the command that runs it."""
        flags, _, linking, emulator = self._target
        output = self.folder / "program"
        given = [*linking, program, *self.objects, "-lm", "-o", output]
        self.tool("gcc", "-std=c11", *STRICT, *flags, "-I.", *given)
        return [*emulator, output]

    def replay(self, observations: np.ndarray, starts: np.ndarray | None = None) -> Steps:
        flags = np.zeros(len(observations)) if starts is None else starts
        np.column_stack([flags, observations]).astype(float).tofile(
            self.folder / "observations.bin"
        )
        printed = run(*self.link(HERE / "replay.c"), cwd=self.folder)
        rows = np.fromfile(self.folder / "results.bin").reshape(len(observations), -1)
        return Steps(rows[:, 0].astype(int), rows[:, 1] != 0, rows[:, 2], rows[:, 3:], printed)

    def controller(self, action_size: int) -> Callable[[np.ndarray], np.ndarray]:
        """A new one in this process, from observations to actions. A failed step raises."""
        path = self.folder / "controller.so"
        if not path.exists():
            self.tool("gcc", "-shared", *self.objects, "-lm", "-o", path)
        library, memory = ctypes.CDLL(str(path)), np.empty(self.workspace_bytes() + PAGE, np.uint8)
        workspace = memory[-memory.ctypes.data % PAGE :].ctypes
        library.controller_reset(workspace)

        def step(observation: np.ndarray) -> np.ndarray:
            given, action = np.array(observation, float), np.empty(action_size)
            status = library.controller_step(workspace, given.ctypes, action.ctypes)
            if library.controller_failed(workspace) & 0xFF:
                raise RuntimeError(f"the exported controller failed with status {status}")
            return action

        return step

    def code_bytes(self) -> int:
        """With its constant tables."""
        return int(self.tool("size", "--totals", *self.objects).splitlines()[-1].split()[3])

    def workspace_bytes(self) -> int:
        macros = self.tool("gcc", *self._target.flags, "-dM", "-E", "controller.h")
        return int(macros.split("CONTROLLER_SIZE ")[1].split()[0])

    def _compile(self, source: Path, output: Path) -> None:
        flags = ["-std=c++17", "-fno-exceptions", "-fno-rtti", *STRICT, *self._target.flags]
        shared = ["-fPIC"] * (not self._target.emulator)
        self.tool("g++", *flags, *shared, "-c", source, "-o", output)
