"""A pytest plugin that runs other tests on the emulated GPU, and keeps the QPs that they solve."""

import collections
import itertools
import json
from pathlib import Path

import emulator
import jax
import numpy as np
import pytest

from turbompc_gym.solver.qp import dispatch as qp

KEPT = 2  # QPs of one shape and purpose, from each test


def pytest_addoption(parser):
    parser.addoption("--record-into", type=Path, required=True)


def pytest_configure(config):
    folder, numbers = config.getoption("--record-into"), itertools.count()
    call_native, patch = qp.call_native, pytest.MonkeyPatch()

    def call_and_record(target, shapes, rank, tables, arrays, **attributes):
        results = call_native(target, shapes, rank, tables, arrays, **attributes)
        about = [target, [result.shape for result in results], attributes | {"rank": rank}]

        def record(arrays, results):
            SEEN[str(about)] += 1
            if SEEN[str(about)] <= KEPT:
                np.savez(folder / f"{next(numbers):04}", *tables, *arrays, about=json.dumps(about))
            return results

        return jax.pure_callback(record, results, arrays, results)

    emulator.install(patch)
    patch.setattr(qp, "call_native", call_and_record)


SEEN = collections.Counter()


def pytest_runtest_setup():
    SEEN.clear()


def read(folder):
    for path in sorted(folder.glob("*.npz")):
        with np.load(path) as saved:
            target, shapes, attributes = json.loads(str(saved["about"]))
            arguments = [saved[f"arr_{i}"] for i in range(len(saved) - 1)]
        yield emulator.Call(target, arguments, shapes, attributes)
