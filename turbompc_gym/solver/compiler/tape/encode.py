"""Turns scalar graphs into the program that native/cpu/tape/tape.hpp describes."""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...runtime.native import native
from ..graph import ZERO, Node
from .scalarise import ScalarTerm

_CODES = {name: code for code, name in enumerate(native.tape_operations())}
_LEAVES = ("constant", "load")


class Program(NamedTuple):
    words: np.ndarray
    constants: np.ndarray
    registers: int


def encode(terms: Sequence[ScalarTerm], outputs: Sequence[str]) -> Program:
    words, constants, most_registers = [len(terms)], [0.0], 1
    for term in terms:
        results = {node for part in term.parts.values() for node in part.ravel().tolist()} - {ZERO}
        code = _Code(term.graph.nodes, results)
        most_registers = max(most_registers, code.registers)
        loads: dict[tuple[int, int], list[int]] = {}
        for register, source, shift, element in code.loads():
            loads.setdefault((source, shift), []).extend((register, element))
        stores = {
            (outputs.index(name), shift): [
                word
                for element, node in enumerate(term.parts[name, shift].ravel().tolist())
                if node != ZERO
                for word in (code.register[node], element)
            ]
            for name, shift in sorted(term.parts, reverse=True)
        }
        words += _counted(
            term.stages.tolist(),
            code.constant_words(constants),
            _groups(loads),
            [word for node in code.instructions for word in code.instruction_words(node)],
            _groups(stores),
        )
    return Program(np.array(words, np.int32), np.array(constants), most_registers)


def encode_formula(nodes: Sequence[Node], sizes: Sequence[int], results: Sequence[int]) -> Program:
    code, constants, instructions = _Code(nodes, set(results)), [0.0], []
    for node, (_, *operands) in code.instructions.items():
        whole = sum(1 << k for k, operand in enumerate(operands) if sizes[operand] > 1)
        instructions += [*code.instruction_words(node), max(sizes[x] for x in operands), whole]
    words = _counted(
        code.constant_words(constants),
        [word for register, source, *_ in code.loads() for word in (register, source)],
        instructions,
        [w for i, node in enumerate(results) for w in (code.register[node], i, sizes[node] > 1)],
    )
    return Program(np.array(words, np.int32), np.array(constants), code.registers)


class _Code:
    """The instructions that some results need, with a register for each value."""

    def __init__(self, nodes: Sequence[Node], results: set[int]) -> None:
        self._nodes = nodes
        self._leaves, self.instructions = _schedule(nodes, results)
        self.register, self.registers = _allocate(self._leaves, self.instructions, results)

    def constant_words(self, table: list[float]) -> list[int]:
        words = []
        for register, value in self._leaves_of("constant"):
            words += [register, len(table)]
            table.append(value)
        return words

    def loads(self) -> list[Node]:
        return self._leaves_of("load")

    def instruction_words(self, node: int) -> list[int]:
        operation, *operands = self.instructions[node]
        sources = [self.register[operand] for operand in operands] + [0, 0]
        return [_CODES[operation], self.register[node], *sources[:3]]

    def _leaves_of(self, kind: str) -> list[Node]:
        leaves = (node for node in self._leaves if self._nodes[node][0] == kind)
        return [(self.register[node], *self._nodes[node][1:]) for node in leaves]


def _groups(groups: dict[tuple[int, int], list[int]]) -> list[int]:
    return [word for key, pairs in groups.items() for word in (*key, len(pairs) // 2, *pairs)]


def _counted(*lists: list[int]) -> list[int]:
    return [word for words in lists for word in (len(words), *words)]


def _schedule(nodes: Sequence[Node], results: set[int]) -> tuple[list[int], dict[int, Node]]:
    """The leaves and instructions that the results need, with products fused into their sums."""
    uses = Counter(results)
    for node in range(len(nodes) - 1, -1, -1):
        if node in uses and nodes[node][0] not in _LEAVES:
            for operand in nodes[node][1:]:
                uses[operand] += 1

    def lone_product(node: int) -> bool:
        return nodes[node][0] == "mul" and uses[node] == 1

    live = sorted(uses)
    instructions = {node: nodes[node] for node in live if nodes[node][0] not in _LEAVES}
    for node in list(instructions):
        if nodes[node][0] not in ("add", "sub"):
            continue
        operation, a, b = nodes[node]
        if lone_product(b):
            fused = "mul_add" if operation == "add" else "sub_mul"
            instructions[node] = (fused, *instructions.pop(b)[1:], a)
        elif lone_product(a):
            fused = "mul_add" if operation == "add" else "mul_sub"
            instructions[node] = (fused, *instructions.pop(a)[1:], b)
    return [node for node in live if nodes[node][0] in _LEAVES], instructions


def _allocate(
    leaves: Sequence[int], instructions: dict[int, Node], results: set[int]
) -> tuple[dict[int, int], int]:
    """Reuses the register that was freed last, which is the one most likely to be in cache."""
    register = {node: number for number, node in enumerate(leaves)}
    last_use = {operand: node for node, words in instructions.items() for operand in words[1:]}
    kept, count = results.union(leaves), len(leaves)
    free: list[int] = []
    for node, words in instructions.items():
        for operand in dict.fromkeys(words[1:]):
            if last_use[operand] == node and operand not in kept:
                free.append(register[operand])
        if free:
            register[node] = free.pop()
        else:
            register[node], count = count, count + 1
    return register, count
