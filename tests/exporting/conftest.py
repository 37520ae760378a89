"""Builds of exported controllers."""

import os
from pathlib import Path

import pytest
from exported.builds import TARGETS, Build


@pytest.fixture(scope="session")
def build():
    cache = Path(os.environ["TURBOMPC_CACHE_DIR"], "objects")
    cache.mkdir(exist_ok=True)
    return lambda folder, target="quick", **name: Build(folder, TARGETS[target], cache, **name)
