"""What `export` refuses, and what it does with a user's names and folders. Nothing is compiled."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from toy_tasks import Counter

import turbompc_gym as tg
from turbompc_gym.cli import main
from turbompc_gym.common import archive

ADD = tg.discrete(lambda x, u, p, t: x + u)
TOY = tg.Problem(2, 1, 1, ADD, lambda x, u, p, t: x @ x + u @ u)


def listing(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.mark.parametrize("name", ["", "2d", "_x", "a-b", "a\n", "é", "../up", "x" * 65, "Math"])
def test_a_name_must_be_an_identifier(name, tmp_path):
    with pytest.raises(ValueError, match="name must"):
        tg.export(TOY, tmp_path / "out", name)
    assert list(tmp_path.iterdir()) == []


def test_a_folder_is_overwritten_only_if_asked_and_keeps_other_files(tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    (tmp_path / "controller.h").write_text("older")
    before = listing(tmp_path)
    with pytest.raises(FileExistsError, match="overwrite"):
        tg.export(TOY, tmp_path)
    with pytest.raises(NotADirectoryError):
        tg.export(TOY, tmp_path / "notes.txt", overwrite=True)
    assert listing(tmp_path) == before
    tg.export(TOY, tmp_path, overwrite=True)
    assert (tmp_path / "notes.txt").read_text() == "mine"
    assert "controller_step" in (tmp_path / "controller.h").read_text()


def test_a_new_folder_appears_whole_or_not_at_all(tmp_path, monkeypatch):
    def fill_the_disk(path, content, write=archive.write_atomically):
        if path.name == "README.md":
            raise OSError("no space left")
        write(path, content)

    monkeypatch.setattr(archive, "write_atomically", fill_the_disk)
    with pytest.raises(OSError, match="no space"):
        tg.export(TOY, tmp_path / "out")
    assert list(tmp_path.iterdir()) == []


def test_wrong_arguments(tmp_path):
    with pytest.raises(TypeError, match=r"a policy or a tg\.Problem"):
        tg.export("linear", tmp_path)
    with pytest.raises(ValueError, match="a policy has its own"):
        tg.export(tg.make_policy(Counter()), tmp_path, params=1.0)
    with pytest.raises(ValueError, match="linear_solver is 'pcg'"):
        tg.export(TOY, tmp_path, options=tg.Options(linear_solver="pcg"))


def test_a_time_limit_is_not_dropped_in_silence(tmp_path):
    with pytest.warns(UserWarning, match="time_limit.*step_until"):
        tg.export(tg.make_policy(Counter(), options={"time_limit": 0.1}), tmp_path)


def with_a_gamma_function(x, u, p, t):
    return jax.lax.lgamma(2 + x @ x) + u @ u


def with_noise(x, u, p, t):
    return (x[0] - jax.random.normal(jax.random.key(p))) ** 2 + u @ u


def with_a_spectrum(p, t):
    return jnp.linalg.eigvalsh(p * jnp.eye(2))[0]


@pytest.mark.parametrize(
    ("parts", "expected"),
    [
        ({"cost": with_a_gamma_function}, r"cost \(with_a_gamma_function, .*`lgamma`"),
        ({"cost": with_noise}, r"cost \(with_noise, .*`random_seed`"),
        ({"constraints": [tg.control_bounds(upper=with_a_spectrum)]}, r"with_a_spectrum.*`eigh`"),
    ],
    ids=["on the point", "on the parameters", "in a bound"],
)
def test_a_refusal_names_the_function_and_the_operation(parts, expected, tmp_path):
    problem = tg.Problem(2, 1, 1, ADD, **{"cost": TOY.cost} | parts)
    with pytest.raises(ValueError, match=expected):
        tg.export(problem, tmp_path / "out", params=3)
    assert list(tmp_path.iterdir()) == []


def test_it_does_in_a_policys_own_methods_too(tmp_path):
    class Asking(tg.Mpc):
        def action(self, plan):
            return jax.pure_callback(np.negative, plan.controls[0], plan.controls[0])

    class Task(Counter):
        def mpc(self):
            return Asking(TOY)

    with pytest.raises(ValueError, match=r"Asking\.action \(test_export_a.*`pure_callback`"):
        tg.export(tg.make_policy(Task()), tmp_path)


def test_the_command_exports_a_saved_policy_as_the_function_does(tmp_path, capsys):
    policy = tg.make_policy("linear", horizon=2, weights={"state": 3.0})
    policy.save(tmp_path / "policy.npz")
    command = [
        "export",
        str(tmp_path / "policy.npz"),
        "--out",
        str(tmp_path / "a"),
        "--name",
        "arm",
    ]
    assert main(command) == 0
    tg.export(policy, tmp_path / "b", "arm")
    assert (tmp_path / "a/arm.cpp").read_text() == (tmp_path / "b/arm.cpp").read_text()
    assert main(command) == 2 and "--overwrite" in capsys.readouterr().err
    assert main([*command, "--overwrite"]) == 0
