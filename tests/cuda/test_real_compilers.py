"""XLA's own CUDA plugin, NVRTC and nvJitLink, none of which needs a GPU in order to compile."""

import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import jax
import pytest
from emulator import BUILD
from steps import LANES, policy_step

import turbompc_gym as tg
from turbompc_gym.envs.faces.vector import TaskVectorEnv
from turbompc_gym.envs.registry import TASKS
from turbompc_gym.solver.compiler.gpu import images, toolchain
from turbompc_gym.solver.qp.cuda import loader as cuda

pytestmark = pytest.mark.cuda

WHEELS = BUILD / "wheel"
TOOLKIT = Path(shutil.which("nvcc") or "nvcc").resolve().parents[1]
ARCHITECTURES = (75, 80, 90, 100, 120)


@pytest.fixture(autouse=True)
def with_the_wheels(monkeypatch):
    monkeypatch.syspath_prepend(WHEELS)
    yield
    toolchain._library.cache_clear()


def test_every_tasks_steps_compile_with_a_solve_as_one_call():
    flags = {"PYTHONPATH": str(WHEELS), "XLA_FLAGS": f"--xla_gpu_cuda_data_dir={TOOLKIT}"}
    environment = os.environ | flags | {"JAX_DISABLE_MOST_OPTIMIZATIONS": "0"}
    command = [sys.executable, Path(__file__).with_name("absent_gpu.py"), *TASKS]
    done = subprocess.run(command, env=environment, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr[-5000:]
    steps = list(map(json.loads, done.stdout.splitlines()))
    assert [step[:2] for step in steps] == [[x, y] for x in TASKS for y in ("policy", "training")]
    for name, kind, calls in steps:
        differentiates = kind == "training" and TASKS[name].task_class.trainer != "bayes"
        assert calls["turbompc_cuda_solve"] and ("turbompc_cuda_qp" in calls) == differentiates
        assert not [call for call in calls if "callback" in call]


@pytest.fixture(scope="module")
def sources():
    """What each task's policy prints."""
    found = {}
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(cuda, "devices", list)
        patch.setattr(cuda, "architecture", lambda _: 89)
        for name in TASKS:
            patch.setattr(
                images, "image", lambda text, _, x=name: found.setdefault(x, text).encode()
            )
            envs = TaskVectorEnv(name, LANES)
            step, *arguments = policy_step(tg.make_policy(envs), envs)
            jax.jit(step).trace(*arguments).lower(lowering_platforms=("cuda",))
    assert list(found) == list(TASKS)
    return found


@pytest.mark.parametrize("architecture", ARCHITECTURES)
def test_every_tasks_kernel_compiles_and_links(sources, architecture, caplog, capsys):
    caplog.set_level("DEBUG", toolchain.__name__)
    stacks = {}
    for name, source in sources.items():
        assert images.image(source, architecture).startswith(b"\x7fELF")
        found = re.search(
            r"used (\d+) registers.* (\d+) stack, (\d+) bytes smem", caplog.messages[-1]
        )
        registers, stacks[name], shared = map(int, found.groups())
        assert registers <= 128 and shared <= 1024  # what sm_90 reserves for itself
    with capsys.disabled():
        print(f"\nwhole_solve on sm_{architecture}, bytes of stack a thread: {stacks}")


def test_an_error_in_the_source_and_a_missing_function_are_named():
    with pytest.raises(toolchain.CompileError, match='"nonsense" is undefined'):
        images.image(images.source_file("int number = nonsense;"), ARCHITECTURES[0])
    with pytest.raises(toolchain.CompileError, match=r"Undefined reference.*describe"):
        images.image(images.source_file(""), ARCHITECTURES[0])
