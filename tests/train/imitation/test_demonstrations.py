import io
import zipfile

import gymnasium as gym
import numpy as np
import pytest

from turbompc_gym.train import Demonstrations, load_demonstrations, record_demonstrations

TASK = "point-mass"  # 7 numbers in an observation, 3 in an action
RANDOM = np.random.default_rng(0)
DEMOS = Demonstrations(*(RANDOM.normal(size=shape) for shape in [(4, 7), (4, 3), (4, 2, 3)]))
NAMES = [f"obs_{i}" for i in range(7)] + [f"action_{i}" for i in range(3)]
ROWS = np.hstack(DEMOS[:2]).astype(str).tolist()


def load_rows(folder, rows):
    path = folder / "demos.csv"
    path.write_text("\n".join(",".join(row) for row in rows))
    return load_demonstrations(path, TASK)


@pytest.mark.parametrize("name", ["demos.npz", "demos.CSV"])
@pytest.mark.parametrize("demos", [DEMOS, DEMOS._replace(plans=None)])
def test_a_file_gives_back_exactly_what_was_saved(tmp_path, name, demos):
    demos.save(tmp_path / name)
    np.testing.assert_equal(tuple(load_demonstrations(tmp_path / name, TASK)), tuple(demos))


@pytest.mark.parametrize(
    "rows",
    [
        ROWS,
        [row[::-1] for row in [NAMES, *ROWS]],
        [["", *NAMES, "note"], *(["7", *row, "fine"] for row in ROWS)],
        [[name.replace("obs_", "Observation ") for name in NAMES], *ROWS],
    ],
    ids=["no header", "reversed", "other columns", "words"],
)
def test_columns_go_by_name_or_else_by_position(tmp_path, rows):
    np.testing.assert_equal(tuple(load_rows(tmp_path, rows)), (*DEMOS[:2], None))


def test_names_of_the_users_own_go_by_position_with_a_warning(tmp_path):
    with pytest.warns(UserWarning, match="the action is u1, u2, u3,"):
        demos = load_rows(tmp_path, [[*"abcdefg", "u1", "u2", "u3"], *ROWS])
    np.testing.assert_equal(tuple(demos), (*DEMOS[:2], None))


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ([NAMES, ROWS[0], ROWS[1][:-1], ROWS[2]], "line 3: 9 columns, but the header has 10"),
        ([row[:-1] for row in ROWS], "line 1: 9 columns, but this task needs 10"),
        ([NAMES, ROWS[0], [*ROWS[1][:-1], "inf"]], "line 3, column action_2: .* 'inf'"),
        ([row[:-1] for row in [NAMES, *ROWS]], "no column action_2; expected action_0 to action_2"),
        ([[*NAMES, "obs_7"], [*ROWS[0], "1"]], "8 obs columns; expected obs_0 to obs_6"),
        ([[*NAMES, "OBS 0"], [*ROWS[0], "1"]], "obs_0 twice"),
        ([[*NAMES, "plan_1_0"], [*ROWS[0], "1"]], "no column plan_0_0"),
        ([[*NAMES[7:], *"abcdefg"], *ROWS], "action's columns last"),
        ([list("0123456789"), *ROWS], "column numbers"),
    ],
)
def test_faults_of_a_table_are_named(tmp_path, rows, message):
    with pytest.raises(ValueError, match=message):
        load_rows(tmp_path, rows)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"actions": None}, "arrays named observations and actions"),
        ({"actions": np.zeros((4, 2))}, r"actions has shape \(4, 2\); expected \(4, 3\)"),
        ({"plans": np.zeros((3, 2, 3))}, r"plans has shape \(3, 2, 3\)"),
        ({"actions": np.diag([0, 0, np.nan, 0])[:, :3]}, "row 2 of actions"),
        ({"actions": np.full((4, 3), "a")}, "no real numbers"),
        ({"actions": np.full((4, 3), None)}, "cannot be read"),
        ({"format_version": 2}, "format version 2"),
    ],
)
def test_faults_of_an_archive_are_named(tmp_path, changes, message):
    arrays = {name: a for name, a in (DEMOS._asdict() | changes).items() if a is not None}
    np.savez(tmp_path / "demos.npz", **arrays)
    with pytest.raises(ValueError, match=message):
        load_demonstrations(tmp_path / "demos.npz", TASK)


def test_a_damaged_archive_is_refused(tmp_path):
    path, header = tmp_path / "demos.npz", io.BytesIO()
    DEMOS.save(path)
    path.write_bytes(path.read_bytes()[:300])
    with pytest.raises(ValueError, match="cannot be read"):
        load_demonstrations(path, TASK)

    claim = {"descr": "<f8", "fortran_order": False, "shape": (10**13, 7)}
    np.lib.format.write_array_header_1_0(header, claim)
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("observations.npy", header.getvalue())
    with pytest.raises(ValueError, match="cannot be read"):
        load_demonstrations(path, TASK)


def test_a_function_is_recorded_with_the_observation_that_it_acted_on():
    demos = record_demonstrations(lambda observation: -observation[:3], TASK, steps=90, seed=3)
    assert demos.plans is None
    np.testing.assert_array_equal(demos.actions, -demos.observations[:, :3])
    env = gym.make("turbompc_gym/PointMass-v0")
    np.testing.assert_array_equal(demos.observations[0], env.reset(seed=3)[0])
    replayed = [env.step(action)[0] for action in demos.actions[:80]]
    np.testing.assert_array_equal(demos.observations[1:80], replayed[:-1])
    np.testing.assert_array_equal(demos.observations[80], env.reset()[0])


def test_a_model_with_predict_is_told_when_episodes_start():
    class StepCounter:
        def predict(self, observation, state, episode_start, deterministic):
            count = 0 if episode_start[0] else state + 1
            return np.full(3, count / 100), count

    demos = record_demonstrations(StepCounter(), TASK, steps=83)
    assert demos.actions[78:, 0].tolist() == [0.78, 0.79, 0, 0.01, 0.02]
