"""Machine code is kept on disk, safely, and serves any other data."""

import json
import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from stage_function import StageFunction

import turbompc_gym as tg
from turbompc_gym.solver.compiler.machine import disk
from turbompc_gym.solver.solve import _solve
from turbompc_gym.solver.transcription.cache import prepare

KEY, OTHER_KEY = bytes(16), bytes(15) + b"1"


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("TURBOMPC_CACHE_DIR", str(tmp_path))
    return disk.folder()


DAMAGE = {
    "empty": lambda content: b"",
    "cut short": lambda content: content[:-1],
    "a bit flipped": lambda content: content[:-1] + bytes([content[-1] ^ 1]),
    "longer": lambda content: content + b"\n",
}


@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_entry_is_not_read(folder, damage):
    disk.write(KEY, b"code")
    assert disk.read(KEY) == b"code"
    (entry,) = folder.iterdir()
    entry.write_bytes(DAMAGE[damage](entry.read_bytes()))
    assert disk.read(KEY) is None


def test_an_entry_under_another_name_is_not_read(folder):
    disk.write(KEY, b"code")
    next(folder.iterdir()).rename(folder / f"{OTHER_KEY.hex()}-cache")
    assert disk.read(OTHER_KEY) is None


def test_the_entries_that_were_used_longest_ago_make_room(folder, monkeypatch):
    monkeypatch.setattr(disk, "MAX_BYTES", 300)
    keys = [bytes([i]) * 16 for i in range(3)]
    for age, key in enumerate(keys[:2]):
        disk.write(key, bytes(100))
        os.utime(folder / f"{key.hex()}-cache", (age, age))
    assert disk.read(keys[0])
    disk.write(keys[2], bytes(100))
    assert [bool(disk.read(key)) for key in keys] == [True, False, True]


def test_a_folder_that_others_can_write_in_is_not_used(folder):
    disk.write(KEY, b"code")
    folder.chmod(0o777)
    assert disk.folder() is None and disk.read(KEY) is None


def test_a_cache_that_cannot_be_made_does_no_harm(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setenv("TURBOMPC_CACHE_DIR", str(tmp_path / "file"))
    cube = StageFunction(lambda z, p, t: z**3 / jnp.cosh(z) * z, 1, 0.0, 1).on_graph("value")
    assert_allclose(cube(jnp.ones((1, 1)), jnp.zeros(()))["value"], 1 / np.cosh(1))


def among(centres, radii, weights=(1.0, 2.0)):
    def clearance(x, u, p, t):
        return jnp.sum((x - np.array(centres)) ** 2, axis=1) - jnp.array(radii) ** 2

    def rate(x, u, p, t):
        return u - jnp.interp(x, np.arange(3.0), np.array([*radii, 0.0]))

    def cost(x, u, p, t):
        return np.array(weights) @ (x - 3) ** 2 + u @ u

    outside = tg.Constraint(clearance, lower=0.0)
    return tg.Problem(3, 2, 2, tg.rk4(rate, 0.5), cost, constraints=[outside])


def program_of(problem):
    prepared, leaves = prepare(problem, None, _solve)
    return prepared.solve.lower(tg.Options(), leaves, [np.zeros(2)], None).as_text()


def test_other_data_give_the_same_program_and_other_zeros_do_not():
    program = program_of(among([[1.0, 1.0], [2.0, 0.5]], [0.3, 0.4]))
    assert program == program_of(among([[0.0, 2.0], [2.0, 2.0]], [1.0, 1.0], (3.0, 3.0)))
    assert program != program_of(among([[1.0, 1.0], [2.0, 0.5]], [0.3, 0.4], (1.0, 0.0)))


RACE = """
import json, sys
import gymnasium as gym, numpy as np, turbompc_gym as tg
turn = np.linspace(0, 2 * np.pi, 200, endpoint=False)
track = float(sys.argv[1]) * np.column_stack([np.cos(turn), 0.8 * np.sin(turn)])
obstacles = [[-1.8, 0.0, float(sys.argv[1]) / 1000], [0.5, 1.0, 0.2]]
results = []
for name, arguments in (("Racing", {"track": track}), ("Drone", {"obstacles": obstacles})):
    env = gym.make(f"turbompc_gym/{name}-v0", **arguments)
    action, state = tg.make_policy(env, horizon=4).predict(env.reset(seed=0)[0])
    assert not state.failed
    results.append(env.step(action)[0].tolist())
print(json.dumps(results))
"""


@pytest.mark.slow
def test_another_track_and_other_obstacles_compile_nothing_and_damage_is_mended(tmp_path):
    environment = {name: value for name, value in os.environ.items() if "_CACHE" not in name}
    environment |= {"TURBOMPC_CACHE_DIR": str(tmp_path)}
    environment |= {"JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"}

    def race(radius):
        output = subprocess.check_output([sys.executable, "-c", RACE, str(radius)], env=environment)
        return json.loads(output), {x: x.stat().st_ino for x in tmp_path.glob("*/*-cache")}

    first, entries = race(80)
    assert {path.parent.name for path in entries} == {"code", "jax"}
    other, after = race(190)
    assert after == entries and other[0] != first[0] and other[1] != first[1]

    code = {path: path.read_bytes() for path in entries if path.parent.name == "code"}
    for path, content in code.items():
        path.write_bytes(content[:100] + bytes(len(content) - 100))
    assert race(80)[0] == first
    assert {path: path.read_bytes() for path in code} == code


def test_a_program_whose_code_is_not_loaded_says_so():
    words = np.array([0, 1, 1, 0, 4, 1, 2, 3, 4, 0, 0, 0, 0, 0], np.int32)
    call = jax.ffi.ffi_call("turbompc_run_sums", jax.ShapeDtypeStruct((1, 1), float))
    with pytest.raises(
        (jax.errors.JaxRuntimeError, ValueError), match="machine code is not loaded"
    ):
        call(words, np.zeros(1), np.array(True), rank=0, slots=np.int64(1)).block_until_ready()
