"""envs, policies and train are folders of the repository, and symlinks in the package."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
LINKS = {"envs": "task", "policies": "policy", "train": "trainer"}


def last_error(folder, *arguments):
    run = subprocess.run([sys.executable, *arguments], cwd=folder, capture_output=True, text=True)
    assert run.returncode == 1
    return run.stderr.splitlines()[-1]


@pytest.mark.parametrize("broken", LINKS)
def test_a_checkout_without_symlinks_is_told_the_cure(tmp_path, broken):
    package = tmp_path / "turbompc_gym"
    shutil.copytree(ROOT / "turbompc_gym", package, symlinks=True)
    target = os.readlink(package / broken)
    (package / broken).unlink()
    (package / broken).write_text(target)  # as Git does with core.symlinks=false
    # -S keeps an editable install from sending the import back to the sound checkout.
    error = last_error(tmp_path, "-S", "-c", "import turbompc_gym")
    assert error.startswith("ImportError") and "git clone -c core.symlinks=true" in error


@pytest.mark.parametrize(("folder", "module"), LINKS.items())
def test_a_folder_is_refused_under_its_bare_name(folder, module):
    error = last_error(ROOT, "-c", f"import {folder}.{module}")
    assert error.startswith(f"ImportError: import turbompc_gym.{folder}:")
