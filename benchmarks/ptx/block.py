"""Runs one thread block in lockstep, and counts what it issues.

Threads that part at a branch meet again at its immediate post-dominator. A warp issues an
instruction if any of its threads reaches it, whatever the instruction's own predicate says.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from .memory import Memory
from .operations import WARP, Operation, Registers, decode
from .syntax import Function, absorbed_instructions, reconvergence_points

_NO_ARITHMETIC = ("mov", "selp", "ld", "st")
_DIVISIONS = ("div", "rcp", "sqrt")


class Counts(NamedTuple):
    instructions: int  # warp instructions of every kind
    barriers: int  # once for the block
    float64: int  # warp instructions of arithmetic, comparison, min, max and conversion
    divisions: int  # those of them that are divisions, reciprocals or square roots
    contracted: int  # float64, less those that ptxas can absorb: an estimate of the machine code's


def total(counts: Iterable[Counts]) -> Counts:
    return Counts(*map(sum, zip(*counts, strict=True)))


class _Frame:
    """A function's registers and variables. It has one set, since no kernel here recurses."""

    def __init__(self, function: Function, memory: Memory, threads: int, shared: int) -> None:
        ranks = np.arange(threads)
        symbols: dict[str, np.ndarray | int] = {"%tid.x": ranks, "%ntid.x": threads}
        symbols |= {"%ctaid.x": 0, "%nctaid.x": 1, "block_memory": shared}
        self.variables = {}  # a row of bytes for each thread
        for name, size in function.variables.items():
            size += -size % 16
            first = memory.allocate(threads * size)
            symbols[name] = first + size * ranks
            self.variables[name] = memory.bytes[first : first + threads * size].reshape(-1, size)
        self.function = function
        self.registers = Registers(threads, symbols)
        self.reconvergence = reconvergence_points(function)
        self.operations: dict[int, Operation] = {}
        self.issued = [0] * len(function.instructions)


class Block:
    def __init__(
        self, module: dict[str, Function], memory: Memory, threads: int, shared_bytes: int
    ) -> None:
        self._module, self._memory, self._threads = module, memory, threads
        self._shared = memory.allocate(shared_bytes)
        self._frames: dict[str, _Frame] = {}

    def launch(self, kernel: str, arguments: list[bytes]) -> dict[str, Counts]:
        """The counts of each function that ran, without those of the functions that it called."""
        frame = self._frame(kernel)
        for name, data in zip(frame.function.parameters, arguments, strict=True):
            _copy(frame.variables[name], np.frombuffer(data, np.uint8)[None])
        with np.errstate(all="ignore"):
            self._run(frame, np.ones(self._threads, bool), 0, len(frame.issued))
        return {name: self._count(frame) for name, frame in self._frames.items()}

    def _frame(self, name: str) -> _Frame:
        if name not in self._frames:
            function = self._module[name]
            self._frames[name] = _Frame(function, self._memory, self._threads, self._shared)
        return self._frames[name]

    def _run(self, frame: _Frame, active: np.ndarray, at: int, stop: int) -> None:
        """Takes the active threads from one instruction up to another."""
        warps = int(np.count_nonzero(active.reshape(-1, WARP).any(axis=1)))
        instructions, labels = frame.function.instructions, frame.function.labels
        while at != stop:
            frame.issued[at] += warps
            guard, name, _, operands = instruction = instructions[at]
            chosen, following = active, at + 1
            if guard:
                holds = frame.registers.view(guard.lstrip("!"), "pred")
                chosen = active & (~holds if guard[0] == "!" else holds)
            if name in ("bra", "ret"):
                target = labels[operands[0]] if name == "bra" else len(instructions)
                jumping = np.count_nonzero(chosen)
                if jumping == np.count_nonzero(active):
                    following = target
                elif jumping:
                    following = frame.reconvergence[at]
                    self._run(frame, chosen, target, following)
                    self._run(frame, active & ~chosen, at + 1, following)
            elif name == "call":
                self._call(frame, operands, chosen)
            elif name == "bar":
                if not chosen.all():
                    raise RuntimeError("only some of the block's threads reached a barrier")
            else:
                if at not in frame.operations:
                    frame.operations[at] = decode(instruction, frame.registers, self._memory)
                frame.operations[at](chosen)
            at = following

    def _call(self, caller: _Frame, operands: list[str], active: np.ndarray) -> None:
        result = operands[0] if operands[0] in caller.variables else None
        name, *arguments = operands[bool(result) :]
        callee = self._frame(name)
        for parameter, argument in zip(callee.function.parameters, arguments, strict=True):
            _copy(callee.variables[parameter], caller.variables[argument])
        self._run(callee, active, 0, len(callee.issued))
        if result and callee.function.result:
            _copy(caller.variables[result], callee.variables[callee.function.result])

    def _count(self, frame: _Frame) -> Counts:
        absorbed = absorbed_instructions(frame.function)

        def of(at: int, issued: int) -> Counts:
            _, name, modifiers, _ = frame.function.instructions[at]
            barriers = issued * (name == "bar") * WARP // self._threads
            float64 = issued * ("f64" in modifiers and name not in _NO_ARITHMETIC)
            divisions, contracted = float64 * (name in _DIVISIONS), float64 * (at not in absorbed)
            return Counts(issued, barriers, float64, divisions, contracted)

        return total(of(at, issued) for at, issued in enumerate(frame.issued))


def _copy(target: np.ndarray, source: np.ndarray) -> None:
    size = min(target.shape[1], source.shape[1])
    target[:, :size] = source[:, :size]
