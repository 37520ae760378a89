"""The manual's way from `train` to a C program."""

import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import turbompc_gym as tg

PAGE = Path(__file__).parents[2] / "docs" / "export.md"


@pytest.mark.exported
def test_the_program_prints_the_policys_actions(tmp_path):
    def blocks(language):
        return re.findall(rf"^```{language}\n(.*?)^```", PAGE.read_text(), re.DOTALL | re.MULTILINE)

    (tmp_path / "main.c").write_text(*blocks("c"))
    path = {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    command = ["sh", "-ec", "".join(blocks("sh"))]
    done = subprocess.run(
        command, cwd=tmp_path, env=os.environ | path, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr

    policy, state, x = tg.load_policy(tmp_path / "run" / "policy.npz"), None, np.zeros(6)
    for step, printed in enumerate(np.loadtxt(done.stdout.splitlines()[-10:])):
        action, state = policy.predict(np.append(x, step), state)
        assert_allclose(printed, action, atol=1e-6)
        x += 0.1 * np.append(x[3:], action)
