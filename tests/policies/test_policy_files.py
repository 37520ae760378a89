import os
import pickle
import subprocess
import sys

import jax
import numpy as np
import pytest
from toy_tasks import Integrator

import turbompc_gym as tg
from turbompc_gym.common import archive
from turbompc_gym.common.caches import prune
from turbompc_gym.policies import files


@pytest.fixture
def saved(tmp_path):
    path = tmp_path / "policy.npz"
    tg.make_policy("linear").save(path)
    return path


def rewrite(path, arrays=None, **changes):
    header, stored = archive.read_archive(path, "policy", files.FORMAT_VERSION)
    tree = {name.removeprefix("arrays/"): array for name, array in stored.items()}
    archive.write_archive(path, header | changes, tree if arrays is None else arrays)


@pytest.mark.parametrize("cost", ["diagonal", "neural"])
def test_everything_survives_a_round_trip(tmp_path, cost):
    task = tg.make_task("drone", obstacles=np.array([[0.0, 1.0, 0.5]]), mass=np.float32(3))
    options = tg.Options(tolerance=1e-4)
    policy = tg.make_policy(task, cost=cost, horizon=7, weights={"slack": 50}, options=options)
    policy.parameters = jax.tree.map(lambda x: np.asarray(x) + 1 / 3, policy.parameters)
    policy.save(tmp_path / "new folder" / "flier")
    loaded = tg.load_policy(tmp_path / "new folder" / "flier")
    assert (loaded.task.mass, loaded.task.radii, loaded.mpc.problem.horizon) == (3, [0.5], 7)
    assert loaded.options == options
    weights = [jax.jit(p.weights)(p.parameters, np.ones(6)) for p in (policy, loaded)]
    np.testing.assert_equal(*jax.device_get(weights))


def test_file_opens_without_pickle(saved):
    with np.load(saved, allow_pickle=False) as contents:
        assert {name: contents[name].dtype.kind for name in contents} == {
            "header": "u",
            "arrays/state": "f",
        }


def test_every_truncation_is_refused(saved):
    content = saved.read_bytes()
    for length in range(0, len(content), 7):
        saved.write_bytes(content[:length])
        with pytest.raises(ValueError, match="truncated or damaged"):
            tg.load_policy(saved)


def test_a_flipped_byte_is_refused_or_harmless(saved):
    content, intact = saved.read_bytes(), files.read_policy(saved)
    for position in range(len(content)):
        changed = bytearray(content)
        changed[position] ^= 0xFF
        saved.write_bytes(changed)
        try:
            stored = files.read_policy(saved)
            stored.parameters(like={"state": np.ones(8)})
        except ValueError as error:
            assert str(saved) in str(error)
        else:
            np.testing.assert_equal(vars(stored), vars(intact))


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda path: path.write_text("x,y\n1,2\n"), "not a turbompc-gym policy"),
        (lambda path: path.write_bytes(pickle.dumps({})), "not a turbompc-gym policy"),
        (lambda path: np.savez(path, weights=np.ones(3)), "not a turbompc-gym policy"),
        (lambda path: rewrite(path, format="turbompc-gym checkpoint"), "not a turbompc-gym policy"),
        (lambda path: rewrite(path, format_version=2), "format version 2.*upgrade"),
        (lambda path: rewrite(path, task="mine/Cart-v0"), "'mine/Cart-v0', which is not regis"),
        (lambda path: rewrite(path, task_arguments=None), "no valid 'task_arguments'"),
        (lambda path: rewrite(path, {"state": np.ones(3)}), r"shape \(3,\).*shape \(8,\)"),
        (lambda path: rewrite(path, {}), "lacks arrays/state"),
        (lambda path: rewrite(path, {"state": np.full(8, np.nan)}), "not finite"),
    ],
)
def test_foreign_files_get_one_clear_message(saved, spoil, message):
    spoil(saved)
    with pytest.raises(ValueError, match=message):
        tg.load_policy(saved)


def test_a_failed_save_keeps_the_old_file(saved, monkeypatch):
    def disk_full(descriptor):
        raise OSError("disk full")

    content = saved.read_bytes()
    policy = tg.make_policy("linear", weights={"state": 2})
    with pytest.raises(ValueError, match="not registered"):
        tg.make_policy(Integrator()).save(saved)
    monkeypatch.setattr(os, "fsync", disk_full)
    with pytest.raises(OSError, match="disk full"):
        policy.save(saved)
    policy.parameters = {"state": np.full(8, np.inf)}
    with pytest.raises(ValueError, match="not finite"):
        policy.save(saved)
    assert saved.read_bytes() == content and list(saved.parent.iterdir()) == [saved]


@pytest.mark.parametrize(
    ("variables", "expected"),
    [
        ({}, "{home}/turbompc-gym/jax"),
        ({"JAX_COMPILATION_CACHE_DIR": "mine"}, "mine"),
        ({"JAX_ENABLE_COMPILATION_CACHE": "false"}, "off"),
    ],
)
def test_compilation_cache_respects_the_users_settings(tmp_path, variables, expected):
    environment = {k: v for k, v in os.environ.items() if "_CACHE" not in k}
    environment |= {"XDG_CACHE_HOME": str(tmp_path), **variables}
    command = [sys.executable, "-m", "turbompc_gym", "doctor"]
    output = subprocess.check_output(command, env=environment, cwd=tmp_path, text=True)
    line = next(line for line in output.splitlines() if line.startswith("compilation cache"))
    assert line.split(maxsplit=2)[2] == expected.format(home=tmp_path)
    assert (tmp_path / "turbompc-gym/jax").exists() == (not variables)
    assert (tmp_path / "turbompc-gym/code").exists() == (expected != "off")


def test_cache_drops_its_oldest_and_its_empty_entries(tmp_path):
    for age, (name, size) in enumerate([("new", 6), ("killed", 0), ("recent", 4), ("old", 1)]):
        path = tmp_path / f"{name}-cache"
        path.write_bytes(bytes(size))
        os.utime(path, (1000 - age, 1000 - age))
    prune(tmp_path, max_bytes=10)
    assert {path.name for path in tmp_path.iterdir()} == {"new-cache", "recent-cache"}


def test_a_task_that_does_not_fit_is_named_by_its_argument(saved):
    with pytest.raises(ValueError, match="saved with state_dim 8, and does not fit state_dim 3"):
        tg.load_policy(saved, tg.make_task("linear", state_dim=3, u_max=1.0))
    with pytest.raises(ValueError, match=r"task turbompc_gym/Linear-v0, and does not fit Drone"):
        tg.load_policy(saved, "drone")


def test_parameters_that_fit_another_task_by_chance_get_a_warning(tmp_path, registry):
    class Twin(Integrator):
        pass

    registry("twin", Twin)
    tg.make_policy("twin").save(tmp_path / "twin.npz")
    with pytest.warns(UserWarning, match="for turbompc_gym/Twin-v0, and now drives Integrator"):
        tg.load_policy(tmp_path / "twin.npz", Integrator())
