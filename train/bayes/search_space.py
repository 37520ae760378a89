"""A box of parameter pytrees, as the named numbers that Optuna samples."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from turbompc_gym.common.arguments import check_known, float_array
from turbompc_gym.common.trees import PyTree

MAX_NUMBERS = 1000  # a Parzen estimator is already lost far below this


class SearchSpace:
    """All pytrees between `low` and `high`.

    A number is named by its path and index, as in "gains.lateral[2]". `ties` maps a leaf's path to
    that of the leaf whose value it copies. Tied numbers are not searched, nor those of no range.
    """

    def __init__(self, low: PyTree, high: PyTree, ties: Mapping[str, str] | None = None) -> None:
        self._structure: Any = jax.tree.structure(low)
        self._ties = dict(ties or {})
        self._low, self._high = self._leaves(low, "low"), self._leaves(high, "high")
        check_known("tied parameter", self._ties, self._low)
        check_known(
            "parameter to tie to", self._ties.values(), self._low.keys() - self._ties.keys()
        )
        for path, lower in self._low.items():
            if not lower.shape == self._high[path].shape == self._low[self._source(path)].shape:
                raise ValueError(f"the bounds of {path} differ in shape")
            if (lower > self._high[path]).any():
                raise ValueError(f"the bounds of {path} are crossed: low is above high")
        self._entries = {
            path + (str(list(index)) if index else ""): (path, index)
            for path, lower in self._low.items()
            for index in np.ndindex(lower.shape)
            if path not in self._ties and lower[index] < self._high[path][index]
        }
        if not 1 <= len(self._entries) <= MAX_NUMBERS:
            raise ValueError(f"a search needs 1 to {MAX_NUMBERS} numbers, not {len(self._entries)}")
        self.ranges = {
            name: (float(self._low[path][index]), float(self._high[path][index]))
            for name, (path, index) in self._entries.items()
        }

    def tree(self, numbers: Mapping[str, float]) -> PyTree:
        leaves = {path: lower.copy() for path, lower in self._low.items()}
        for name, (path, index) in self._entries.items():
            leaves[path][index] = numbers[name]
        return self._structure.unflatten([leaves[self._source(path)] for path in leaves])

    def nearest(self, tree: PyTree) -> dict[str, float]:
        """The numbers of `tree`, each moved into its range."""
        leaves = self._leaves(tree, "the starting point")
        return {
            name: float(np.clip(leaves[path][index], *self.ranges[name]))
            for name, (path, index) in self._entries.items()
        }

    def _source(self, path: str) -> str:
        return self._ties.get(path, path)

    def _leaves(self, tree: PyTree, what: str) -> dict[str, np.ndarray]:
        leaves, structure = jax.tree.flatten_with_path(tree)
        if structure != self._structure:
            raise ValueError(f"{what} is a {structure}, but low is a {self._structure}")
        paths = [
            jax.tree_util.keystr(path, simple=True, separator=".") or "x" for path, _ in leaves
        ]
        if len(set(paths)) < len(paths):
            raise ValueError(f"two leaves of {what} share a name: {', '.join(paths)}")
        return {
            path: float_array(f"{path} in {what}", leaf)
            for path, (_, leaf) in zip(paths, leaves, strict=True)
        }
