"""Keeps the calls that reach the emulated GPU. As a pytest plugin, it runs other tests there."""

import collections
import itertools
import json
from pathlib import Path

import emulator
import jax
import numpy as np
import pytest

from turbompc_gym.solver.nlp.whole import solution
from turbompc_gym.solver.nlp.whole.gpu import launch
from turbompc_gym.solver.qp import dispatch as qp
from turbompc_gym.solver.qp.cuda import loader as cuda

KEPT = 2  # calls of one shape and purpose, from each test
SEEN = collections.Counter()


def record(patch, folder):
    """From now on, but for the self-check."""
    numbers, call_native = itertools.count(), qp.call_native

    def call_and_record(target, shapes, rank, tables, arrays, **attributes):
        results = call_native(target, shapes, rank, tables, arrays, **attributes)
        about = [target, [result.shape for result in results], attributes | {"rank": rank}]

        def save(arrays, results):
            SEEN[str(about)] += 1
            if SEEN[str(about)] <= KEPT:
                text = json.dumps(
                    about, default=lambda x: x.decode() if type(x) is bytes else int(x)
                )
                np.savez(folder / f"{next(numbers):04}", *tables, *arrays, about=text)
            return results

        return jax.pure_callback(save, results, arrays, results)

    SEEN.clear()
    emulator.install(patch)
    patch.setattr(cuda, "self_check_fault", lambda *_: None)
    for module in (qp, launch):
        patch.setattr(module, "call_native", call_and_record)


def read(folder):
    for path in sorted(folder.glob("*.npz")):
        with np.load(path) as saved:
            target, shapes, attributes = json.loads(str(saved["about"]))
            arguments = [saved[f"arr_{i}"] for i in range(len(saved) - 1)]
        attributes = {k: x.encode() if type(x) is str else x for k, x in attributes.items()}
        yield emulator.Call(target, arguments, shapes, attributes)


def pytest_addoption(parser):
    parser.addoption("--record-into", type=Path, required=True)
    parser.addoption("--loop-in-xla", action="store_true")


def pytest_configure(config):
    emulator.library()
    record(patch := pytest.MonkeyPatch(), config.getoption("--record-into"))
    config.addinivalue_line("filterwarnings", "error:.*NOT (one launch|used)")
    if config.getoption("--loop-in-xla"):
        patch.setattr(solution, "solve_on_gpu", lambda *_: None)


def pytest_runtest_setup():
    SEEN.clear()
