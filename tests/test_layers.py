"""Imports and includes point one way, as docs/architecture.md says."""

import ast
import graphlib
import importlib.util
import os
import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
# Each may use those after it, and no other.
LAYERS = ["__main__", "cli", "train", "integrations", "exporting", "wrappers", "policies"]
LAYERS += ["envs", "solver", "common"]
SOLVER_LAYERS = ["backends", "solve", "nlp", "transcription", "qp", "compiler", "api", "runtime"]
NATIVE_LAYERS = ["bindings", "cuda", "embedded", "printed", "cpu"]
NATIVE_LAYERS += ["core/sqp", "core/qp", "core/linalg", "core"]
UNSTABLE = r"\bjax(\.| import .*\b)(_src|core|extend|experimental|interpreters)\b"


def modules():
    for folder, _, names in os.walk(ROOT / "turbompc_gym", followlinks=True):
        for path in (Path(folder, name) for name in names if name.endswith(".py")):
            yield ".".join(path.relative_to(ROOT).with_suffix("").parts), path


MODULES = {name.removesuffix(".__init__"): path for name, path in modules()}


def imports(module):
    """Those inside functions, and those for type checking, count too."""
    path = MODULES[module]
    package = module if path.stem == "__init__" else module.rpartition(".")[0]
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            source = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
            names = (f"{source}.{alias.name}" for alias in node.names)
            yield from (name if name in MODULES else source for name in names)


IMPORTS = {module: set(imports(module)) & MODULES.keys() for module in MODULES}


def upward(graph, package, layers):
    """The imports within a package that go against its layers. Its own `__init__` is the top."""

    def depth(module):
        return -1 if module == package else layers.index(module[len(package) + 1 :].split(".")[0])

    inside = [module for module in graph if f"{module}.".startswith(f"{package}.")]
    return [(a, b) for a in inside for b in graph[a] if b in inside and depth(b) < depth(a)]


@pytest.mark.parametrize(
    ("package", "layers"), [("turbompc_gym", LAYERS), ("turbompc_gym.solver", SOLVER_LAYERS)]
)
def test_imports_point_down(package, layers):
    assert upward(IMPORTS, package, layers) == []
    assert upward(IMPORTS, package, layers[::-1]) != []


def test_no_import_goes_round_in_a_circle():
    assert set(graphlib.TopologicalSorter(IMPORTS).static_order()) == MODULES.keys()


def test_one_file_has_the_unstable_names_of_jax():
    users = [name for name, path in MODULES.items() if re.search(UNSTABLE, path.read_text("utf-8"))]
    assert users == ["turbompc_gym.solver.runtime.jax_internals"]


def test_includes_point_down():
    def depth(path):
        return [path.resolve().is_relative_to(native / x) for x in NATIVE_LAYERS].index(True)

    native = (ROOT / "native").resolve()
    includes = [
        (path, path.parent / name)
        for path in native.rglob("*.[ch][pu]*")
        for name in re.findall(r'#include "(?!xla/)(.*)"', path.read_text("utf-8"))
    ]
    assert includes and [(a, b) for a, b in includes if depth(b) < depth(a)] == []
