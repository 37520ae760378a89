"""What an instruction does to the registers and memory of a block's active threads.

Only what nvcc makes of this project's kernels is here, and anything else is an error.
"""

import operator
from collections.abc import Callable

import numpy as np

from .memory import Memory
from .syntax import Instruction

WARP = 32
Operation = Callable[[np.ndarray], object]  # of the mask of active threads

_TYPES = {"pred": np.dtype(bool), "f64": np.dtype(np.float64)} | {
    f"{kind}{bits}": np.dtype(f"{'i' if kind == 's' else 'u'}{bits // 8}")
    for kind in "sub"
    for bits in (8, 16, 32, 64)
}


def _divide(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return a / b if a.dtype.kind == "f" else (a - np.fmod(a, b)) // b


_ARITHMETIC: dict[str, Callable[..., np.ndarray]] = {
    "mov": lambda a: a,
    "cvta": lambda a: a,
    "add": operator.add,
    "sub": operator.sub,
    "mul": operator.mul,
    "mad": lambda a, b, c: a * b + c,
    "fma": lambda a, b, c: a * b + c,  # rounds twice, where a GPU rounds once
    "div": _divide,
    "rem": np.fmod,
    "rcp": np.reciprocal,
    "sqrt": np.sqrt,
    "neg": operator.neg,
    "abs": np.abs,
    "min": np.fmin,
    "max": np.fmax,
    "and": operator.and_,
    "or": operator.or_,
    "xor": operator.xor,
    "not": operator.invert,
    "shl": operator.lshift,
    "shr": operator.rshift,
}
# A final u makes a comparison true of NaN.
_COMPARISONS: dict[str, Callable[..., np.ndarray]] = {
    "eq": operator.eq,
    "ne": lambda a, b: (a < b) | (a > b),
    "lt": operator.lt,
    "le": operator.le,
    "gt": operator.gt,
    "ge": operator.ge,
    "equ": lambda a, b: ~((a < b) | (a > b)),
    "neu": operator.ne,
    "ltu": lambda a, b: ~(a >= b),
    "leu": lambda a, b: ~(a > b),
    "gtu": lambda a, b: ~(a <= b),
    "geu": lambda a, b: ~(a < b),
}


class Registers:
    """One function's. Every name and constant has 64 bits for each thread."""

    def __init__(self, threads: int, symbols: dict[str, np.ndarray | int]) -> None:
        self._threads = threads
        self._bits = {name: np.full(threads, value, np.int64) for name, value in symbols.items()}

    def view(self, name: str, kind: str) -> np.ndarray:
        """The low bits, as that type of PTX."""
        if name not in self._bits:
            value = 0 if name[0] == "%" else int(name.replace("0d", "0x").rstrip("U"), 0)
            self._bits[name] = np.full(self._threads, value % 2**64, np.uint64)
        return self._bits[name].view(_TYPES[kind])[:: 8 // _TYPES[kind].itemsize]

    def extended(self, name: str, kind: str) -> np.ndarray:
        """A load or conversion fills a register that is wider than its type."""
        return self.view(name, kind[0] + "64")


def decode(instruction: Instruction, registers: Registers, memory: Memory) -> Operation:
    if instruction.name in ("ld", "st"):
        return _transfer(instruction, registers, memory)
    _, name, (*modifiers, kind), (result, *given) = instruction
    view = registers.view
    if name == "mov" and len(given) == 2:
        return _split_or_join(instruction.operands, registers)
    target, sources = view(result.split("|")[0], kind), [view(source, kind) for source in given]
    if name == "setp":
        return _assign(view(result, "pred"), _COMPARISONS[modifiers[0]], sources)
    if name == "selp":
        return _assign(target, np.where, [view(given[2], "pred"), *sources[:2]])
    if name == "cvt" and kind != "f64":
        converted = _TYPES[modifiers[-1]]
        target = registers.extended(result, modifiers[-1])
        return _assign(target, lambda a: a.astype(converted), sources)
    if name == "shfl" and "bfly" in modifiers:
        ranks = np.arange(len(target))
        return _assign(target, lambda a, distance: a[ranks ^ distance], sources[:2])
    if name == "mul" and kind[1:] == "32" and modifiers != ["lo"]:
        shift, target = 32 * ("hi" in modifiers), registers.extended(result, kind)
        return _assign(target, lambda a, b: a.astype(target.dtype) * b >> shift, sources)
    if name not in _ARITHMETIC or {"hi", "wide", "sat", "cc"} & set(modifiers):
        raise NotImplementedError(f"the interpreter lacks {instruction}")
    return _assign(target, _ARITHMETIC[name], sources)


def _assign(
    target: np.ndarray, function: Callable[..., np.ndarray], sources: list[np.ndarray]
) -> Operation:
    return lambda active: np.copyto(target, function(*sources), where=active)


def _split_or_join(operands: list[str], registers: Registers) -> Operation:
    """mov.b64 {low, high}, whole, or the reverse."""
    joins = operands[0].startswith(("%fd", "%rd"))
    whole = registers.view(operands[0 if joins else 2], "b64").view(np.uint32)
    halves = [registers.view(name, "b32") for name in (operands[1:] if joins else operands[:2])]
    pairs = [(whole[i::2], half) if joins else (half, whole[i::2]) for i, half in enumerate(halves)]

    def move(active: np.ndarray) -> None:
        for target, source in pairs:
            np.copyto(target, source, where=active)

    return move


def _transfer(instruction: Instruction, registers: Registers, memory: Memory) -> Operation:
    _, name, (*_, kind), operands = instruction
    address, *names = operands if name == "st" else [operands[-1], *operands[:-1]]
    base, _, offset = address.strip("[]").partition("+")
    pointers = registers.view(base, "s32")  # every address fits
    cells, size = memory.bytes.view(_TYPES[kind]), _TYPES[kind].itemsize
    view = registers.view if name == "st" else registers.extended
    elements = [(view(x, kind), int(offset or 0) + i * size) for i, x in enumerate(names)]

    def load(active: np.ndarray) -> None:
        at = pointers[active]
        for register, displacement in elements:
            register[active] = cells[(at + displacement) // size]

    def store(active: np.ndarray) -> None:
        at = pointers[active]
        for register, displacement in elements:
            cells[(at + displacement) // size] = register[active]

    return store if name == "st" else load
