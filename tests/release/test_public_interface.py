"""A program that was written for release 0.1.0 still finds all that it calls."""

import json
from pathlib import Path

import pytest
from public_interface import describe, environment, flags, losses, signature

RELEASED = json.loads((Path(__file__).parent / "v0.1.0" / "interface.json").read_text())


def marked(name):
    return pytest.param(name, marks=[pytest.mark.integration] * (".integrations." in name))


@pytest.mark.parametrize("name", [marked(name) for name in RELEASED["names"]])
def test_a_name_keeps_its_arguments_and_members(name):
    assert losses(RELEASED["names"][name], describe(name)) == []


def test_every_command_keeps_its_flags():
    for command, released in RELEASED["flags"].items():
        assert set(released.split()) <= set(flags(command)), command


@pytest.mark.parametrize("env_id", RELEASED["environments"])
def test_an_environment_keeps_its_id_spaces_and_arguments(env_id):
    assert losses(RELEASED["environments"][env_id], environment(env_id)) == []


@pytest.mark.parametrize(
    ("later", "expected"),
    [
        (lambda a, b=1, c=2, *, d=3: 0, []),
        (lambda a: 0, ["b is gone"]),
        (lambda a, c=2, b=1: 0, ["b has moved"]),
        (lambda a, *, b=1: 0, ["b is now KEYWORD_ONLY"]),
        (lambda a, b=2: 0, ["b had the default 1"]),
        (lambda a, b=1, *, c: 0, ["c is new, and has no default"]),
    ],
)
def test_the_comparison_allows_additions_and_nothing_else(later, expected):
    assert losses({"call": signature(lambda a, b=1: 0)}, {"call": signature(later)}) == expected
