"""Turns a graph of whole arrays into the program that native/cpu/programs.hpp describes."""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...runtime.native import OPERATION_CODES, counted
from ..graph import Node

_LEAVES = ("constant", "load")


class Program(NamedTuple):
    words: np.ndarray
    constants: np.ndarray
    registers: int


def encode(nodes: Sequence[Node], sizes: Sequence[int], results: Sequence[int]) -> Program:
    leaves, instructions = _schedule(nodes, set(results))
    register, count = _allocate(leaves, instructions, set(results))
    constants = [node for node in leaves if nodes[node][0] == "constant"]
    steps = []
    for node, (operation, *operands) in instructions.items():
        sources = [register[operand] for operand in operands] + [0, 0]
        whole = sum(1 << k for k, operand in enumerate(operands) if sizes[operand] > 1)
        size = max(sizes[operand] for operand in operands)
        steps += [OPERATION_CODES[operation], register[node], *sources[:3], size, whole]
    words = counted(
        [word for i, node in enumerate(constants, 1) for word in (register[node], i)],
        [
            w
            for node in leaves
            if nodes[node][0] == "load"
            for w in (register[node], nodes[node][1])
        ],
        steps,
        [w for i, node in enumerate(results) for w in (register[node], i, sizes[node] > 1)],
    )
    numbers = [0.0, *(nodes[node][1] for node in constants)]
    return Program(np.array(words, np.int32), np.array(numbers), count)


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
