"""Reads the functions of a PTX module, and finds where their branches meet again."""

import collections
import re
from typing import NamedTuple

_FUNCTION = re.compile(
    r"\.(?:func|entry)\s+(?:\((?P<result>[^)]*)\))?\s*(?P<name>\w+)\s*\((?P<parameters>[^)]*)\)"
    r"[^;{]*\{(?P<body>.*?)^\}",
    re.DOTALL | re.MULTILINE,
)
_VARIABLE = re.compile(r"\.(?:param|local) (?:\.align \d+ )?\.[a-z](\d+)\s+(\w+)(?:\[(\d+)\])?")
_STATEMENT = re.compile(r"(\$\w+):|(?:@(!?%\w+)\s+)?([.a-z][\w.]*)([^;]*);")


class Instruction(NamedTuple):
    guard: str  # a predicate such as %p1 or !%p1, or empty
    name: str
    modifiers: list[str]  # the type comes last
    operands: list[str]  # a vector's elements and a call's arguments are listed one by one


class Function(NamedTuple):
    result: str | None
    parameters: list[str]
    variables: dict[str, int]  # the bytes of each parameter and local array
    instructions: list[Instruction]
    labels: dict[str, int]


def read_module(text: str) -> dict[str, Function]:
    text = re.sub(r"//.*", "", text)
    return {match["name"]: _read_function(match) for match in _FUNCTION.finditer(text)}


def _read_function(match: re.Match[str]) -> Function:
    variables: dict[str, int] = {}
    for bits, name, count in _VARIABLE.findall(match[0]):
        variables[name] = max(variables.get(name, 0), int(bits) // 8 * int(count or 1))
    instructions: list[Instruction] = []
    labels = {}
    for label, guard, opcode, operands in _STATEMENT.findall(match["body"]):
        if label:
            labels[label] = len(instructions)
        elif not opcode.startswith("."):
            name, *modifiers = opcode.split(".")
            words = re.findall(r"[^\s,(){}]+", operands)
            instructions.append(Instruction(guard, name, modifiers, words))
    result = _VARIABLE.search(match["result"] or "")
    parameters = [name for _, name, _ in _VARIABLE.findall(match["parameters"])]
    return Function(result and result[2], parameters, variables, instructions, labels)


def reconvergence_points(function: Function) -> list[int]:
    """Each instruction's immediate post-dominator. One past the last stands for the return."""
    end = len(function.instructions)

    def successors(at: int) -> list[int]:
        guard, name, _, operands = function.instructions[at]
        if name not in ("bra", "ret"):
            return [at + 1]
        return [function.labels[operands[0]] if name == "bra" else end] + [at + 1] * bool(guard)

    # A bit for each instruction that lies on every path from this one to the return.
    unavoidable = [(2 << end) - 1] * end + [1 << end]
    before = None
    while unavoidable != before:
        before = unavoidable.copy()
        for at in reversed(range(end)):
            following = successors(at)
            unavoidable[at] = unavoidable[following[0]] & unavoidable[following[-1]] | 1 << at
    owner = {bits: at for at, bits in enumerate(unavoidable)}
    return [owner[unavoidable[at] ^ 1 << at] for at in range(end)]


def absorbed_instructions(function: Function) -> set[int]:
    """The float64 instructions that ptxas can make part of others: signs, absolute values, and
    products that only one sum or difference reads. nvcc leaves c - a * b as two instructions."""
    users = collections.defaultdict(list)
    for instruction in function.instructions:
        for operand in instruction.operands:
            users[operand].append(instruction)
    absorbed, fused = set(), set()
    for at, (_, name, modifiers, operands) in enumerate(function.instructions):
        if modifiers == ["f64"] and name in ("neg", "abs"):
            absorbed.add(at)
        elif modifiers == ["f64"] and name == "mul" and len(users[operands[0]]) == 2:
            reader = users[operands[0]][1]
            adds = reader.name in ("add", "sub") and reader.modifiers == ["f64"]
            if adds and id(reader) not in fused:
                absorbed.add(at)
                fused.add(id(reader))
    return absorbed
