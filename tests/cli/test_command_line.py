import importlib
import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import imageio_ffmpeg
import jax.numpy as jnp
import numpy as np
import pytest
from PIL import Image

import turbompc_gym as tg
from turbompc_gym.cli import main

OWN_TASK = """
import toy_tasks
import turbompc_gym as tg

class Cart(toy_tasks.Integrator):
    pass

tg.register_task("cart", Cart)
"""

FAULTY_TASK = """import toy_tasks, turbompc_gym

class Faulty(toy_tasks.Integrator):
    def mpc(self):
        return self.controller

turbompc_gym.register_task("faulty", Faulty)
"""

SUBCLASS = """import turbompc_gym as tg
from turbompc_gym.envs import Linear

class Mine(Linear):
    def __init__(self):
        super().__init__()

tg.register_task("mine", Mine)
"""

# Kills the process just before its n-th file takes its final name.
KILLED_RUN = """
import itertools, os, signal, sys
from turbompc_gym.cli import main
from turbompc_gym.train.runs import run

run.CHECKPOINT_SECONDS, run.CHECKPOINT_SHARE = 0.0, 1e9
syncs = itertools.count(1)
os.fsync = lambda _: next(syncs) == int(sys.argv[1]) and os.kill(os.getpid(), signal.SIGKILL)
sys.exit(main(sys.argv[2:]))
"""


@pytest.fixture(autouse=True)
def workplace(tmp_path, monkeypatch, registry):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.setenv("PYTHONPATH", str(Path(__file__).parents[1]), prepend=os.pathsep)
    Path("cart.py").write_text(OWN_TASK)
    yield
    sys.modules.pop("cart", None)


def test_a_users_own_task_trains_evaluates_and_films(capsys):
    flags = ["--limit", "1", "--horizon=2", "--weights", "eager", "--learning-rate", "0.2"]
    assert main(["train", "--steps", "3", "cart.py", "--out", "run", *flags]) == 0
    assert "failed solves 0" in capsys.readouterr().err
    config = json.loads(Path("run/config.json").read_text())
    assert config["task_arguments"] == {"limit": 1}
    assert config["policy_arguments"]["horizon"] == 2
    assert (config["settings"]["steps"], config["settings"]["learning_rate"]) == (3, 0.2)

    for video in ("film.gif", "film.mp4"):
        assert main(["eval", "run", "--import", "cart.py", "--json", "--video", video]) == 0
        figures = json.loads(capsys.readouterr().out)
        assert figures == json.loads(Path("run/summary.json").read_text())["after"]
    with Image.open("film.gif") as gif:
        assert gif.n_frames == imageio_ffmpeg.count_frames_and_secs("film.mp4")[0] == 5


def test_a_run_keeps_its_plant_and_an_evaluation_can_replace_it(capsys):
    Path("cart.py").write_text(OWN_TASK.replace("Integrator", "Geared"))
    assert main(["train", "cart.py", "--steps=0", "--out=run", '--plant={"drift": 0.5}']) == 0
    for flags, drift in (([], 0.5), (['--plant={"drift": [0.2, 0.2]}'], 0.2)):
        capsys.readouterr()
        assert main(["eval", "run", "--import=cart.py", "--json", *flags]) == 0
        figures = json.loads(capsys.readouterr().out)
        assert figures["mean_return"] == pytest.approx(-4 * drift**2, rel=1e-4)


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("fly", "invalid choice"),
        ("train", "required: TASK"),
        ("train dron", "unknown task 'dron'; choose from point-mass, linear, drone"),
        ("train drone --mas 3", "unrecognized arguments: --mas 3"),
        ("train drone --mass -3", "mass must be above 0"),
        ("train drone --steps many", "--steps: invalid int value: 'many'"),
        ("train drone --batch 0", "batch must be from 1 to"),
        ("train drone --goal [1,2", "not valid JSON"),
        ("train drone --horizon 0", "horizon"),
        ("train drone --weights heavy", "unknown set of weights 'heavy'"),
        ("train drone --trainer ppo", "invalid choice"),
        ('train drone --options {"tolerance":"tight"}', "tolerance"),
        ("train drone --out cart.py", "neither empty nor a run"),
        ('train drone --plant {"mas":3}', "unknown Drone plant parameter 'mas'"),
        ("eval drone --plant 3", "expected JSON like"),
        ("train missing.py", "missing.py: no such file"),
        ("train broken.py", "broken.py, line 2: NameError"),
        ("eval faulty.py", "faulty.py, line 5: AttributeError: 'Faulty' object has no"),
        ("train unparsed.py", "unparsed.py: SyntaxError"),
        ("train drone --import nowhere.at_all", "cannot import nowhere.at_all"),
        ("train drone --import broken", "broken, line 2: NameError"),
        ("train drone --storage mysql://me:secret@db/x", "arguments: --storage mysql://me@db/x"),
        ("eval nowhere", "no run folder, policy file or task"),
        ("eval .", "policy.npz: no such file"),
        ("eval drone --video film.avi", "must end in .gif or .mp4"),
        ("eval drone --episodes 0", "episodes must be"),
        ('eval drone --reset {"push":1}', "unknown reset option 'push'; choose from state"),
    ],
)
def test_a_mistake_gets_one_line_and_leaves_nothing(capsys, command, message):
    Path("broken.py").write_text("x = 1\ny = z\n")
    Path("unparsed.py").write_text("x = (")
    sys.path.append(os.getcwd())
    Path("faulty.py").write_text(FAULTY_TASK)
    assert main(command.split()) == 2
    output = capsys.readouterr()
    assert output.out == "" and output.err.count("\n") == 1 and message in output.err
    assert set(os.listdir()) - {"__pycache__"} == {
        "cart.py",
        "broken.py",
        "faulty.py",
        "unparsed.py",
    }


@pytest.mark.parametrize(
    ("task", "flags", "message"),
    [
        ("point-mass", "--horizon 12", "with horizon 10, and does not fit horizon 12"),
        ("linear", "--state-dim 3", "with state_dim 8, and does not fit state_dim 3"),
    ],
)
def test_an_argument_that_does_not_fit_a_saved_policy_is_named(capsys, task, flags, message):
    horizon = {"horizon": 10} if task == "point-mass" else {}
    tg.make_policy(task, cost="neural", **horizon).save("policy.npz")
    assert main(["eval", "policy.npz", *flags.split()]) == 2
    assert message in capsys.readouterr().err


@pytest.mark.parametrize(
    ("command", "name", "damaged"),
    [
        ("eval linear", "linear.START_SPREAD", np.ones(3)),  # in a line of ours
        ("eval linear", "linear.stabilised", lambda matrix: np.linalg.inv(matrix[1:])),
        ("eval linear", "linear.stabilised", lambda matrix: importlib.import_module("nowhere")),
        ("eval drone", "faces.lanes.strongly_typed", lambda tree: jnp.ones(2) + jnp.ones((1, 3))),
        ("eval racing --track ring.csv", "racing.track.HALF_WIDTH", np.ones(3)),  # and reworded
        ("eval subclass.py", "linear.START_SPREAD", np.ones(3)),  # below the user's own code
    ],
)
def test_a_fault_of_ours_keeps_its_traceback(monkeypatch, command, name, damaged):
    angles = np.linspace(0, 6.2, 60)
    np.savetxt("ring.csv", 50 * np.column_stack([np.cos(angles), np.sin(angles)]))
    Path("subclass.py").write_text(SUBCLASS)
    monkeypatch.setattr(f"turbompc_gym.envs.{name}", damaged)
    with pytest.raises((ValueError, ImportError), match=r"broadcast|square|nowhere"):
        main(command.split())


@pytest.mark.slow
def test_a_film_is_quiet_and_a_warning_is_one_line():
    def errors(command):
        command = [sys.executable, "-m", "turbompc_gym", *command.split(), "--quiet"]
        return subprocess.run(command, capture_output=True, text=True, check=True).stderr

    assert errors("eval cart.py --video film.mp4") == ""
    assert errors("train cart.py --steps 0 --out typo --resume") == (
        "turbompc-gym: warning: nothing to resume: typo holds no run, so this starts afresh\n"
    )


def test_the_bare_command_lists_the_subcommands(capsys):
    with pytest.raises(SystemExit):
        main([])
    assert "evaluate a policy" in capsys.readouterr().out


def test_help_shows_a_tasks_own_flags_and_defaults(capsys):
    with pytest.raises(SystemExit):
        main(["train", "linear", "--help"])
    text = " ".join(capsys.readouterr().out.split())
    assert "--u-max" in text and "--horizon HORIZON default: 40" in text and "--gust" not in text


# The files come as config, config, then checkpoint, metrics and policy at each step, then pictures.
@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:nothing to resume")
def test_a_killed_run_resumes_to_the_same_result():
    kills = (1, 3, 5, 11, 9, 16)
    command = ["train", "cart.py", "--seed", "5", "--quiet", "--resume", "--out"]
    assert main([*command, "whole"]) == 0
    for kill in kills:
        killed = subprocess.run([sys.executable, "-c", KILLED_RUN, str(kill), *command, "parts"])
        assert killed.returncode == -signal.SIGKILL
        if Path("parts/policy.npz").exists():
            tg.load_policy("parts")
    assert main([*command, "parts"]) == 0
    files = [{p.name: p.read_bytes() for p in Path(run).iterdir()} for run in ("whole", "parts")]
    assert files[0] == files[1]
