"""Flags made from the arguments of a task, of its MPC and of a trainer."""

import argparse
import dataclasses
import json
import re
from collections.abc import Callable, Mapping
from functools import partial
from inspect import Parameter
from typing import Any, NoReturn

from turbompc_gym.common.arguments import Arguments, keywords
from turbompc_gym.common.passwords import without_password
from turbompc_gym.envs.task import Task
from turbompc_gym.policies.costs import COSTS
from turbompc_gym.train.trainer import find_trainer


class Parser(argparse.ArgumentParser):
    """Raises where argparse would print its usage, and takes no abbreviated flag."""

    def __init__(self, **settings: Any) -> None:
        super().__init__(allow_abbrev=False, **settings)

    def error(self, message: str) -> NoReturn:
        raise ValueError(f"{without_password(message)} (see --help)")


def json_or_text(text: str) -> object:
    try:
        return json.loads(text)
    except ValueError:
        if text.lstrip().startswith(("[", "{")):
            raise argparse.ArgumentTypeError(f"{text!r} is not valid JSON") from None
        return text


def json_object(text: str) -> dict[str, object]:
    if not isinstance(value := json_or_text(text), dict):
        raise argparse.ArgumentTypeError(f'expected JSON like {{"name": 1}}, not {text!r}')
    return value


def type_names(annotation: object, default: object) -> set[str]:
    """The names in an annotation, which may be text; without one, the default's type."""
    if annotation is Parameter.empty:
        annotation = type(default) if isinstance(default, bool | int | float | str) else object
    text = annotation.__name__ if type(annotation) is type else str(annotation)
    return {name.split(".")[-1] for name in re.findall(r"[\w.]+", text)}


def value_parser(names: set[str]) -> Callable[[str], object]:
    kinds = names - {"None", "Optional"}
    if kinds and kinds <= {"str", "Path", "PathLike"}:
        return str
    number = int if kinds == {"int"} else float if kinds == {"float"} else None
    if number is None:
        return json_or_text

    def parse(text: str) -> float | None:
        return None if kinds != names and text.lower() == "none" else number(text)

    parse.__name__ = number.__name__  # argparse names the type in its message
    return parse


def add_flag(
    group: argparse._ArgumentGroup,
    prefix: str,
    name: str,
    annotation: object,
    default: object,
    help: str = "",
) -> None:
    """A flag that lands in `options` as PREFIX.NAME, and only if it is given."""
    names = type_names(annotation, default)
    shown = "required" if default is Parameter.empty else f"default: {shown_value(default)}"
    settings: dict[str, Any] = {
        "dest": f"{prefix}.{name}",
        "default": argparse.SUPPRESS,
        "help": (f"{help} ({shown})" if help else shown).replace("%", "%%"),
    }
    if names - {"None"} == {"bool"}:
        settings["action"] = argparse.BooleanOptionalAction
    else:
        settings |= {"type": value_parser(names), "metavar": name.split("_")[-1].upper()}
    flag = name.replace("_", "-")
    try:
        group.add_argument(f"--{flag}", **settings)
    except argparse.ArgumentError:  # the name is taken, as by a task's own `seed`
        group.add_argument(f"--{prefix}-{flag}", **settings)


def shown_value(value: object) -> str:
    return json.dumps(value, default=str).replace("null", "none").strip('"')


def given(options: argparse.Namespace, prefix: str) -> dict[str, Any]:
    start = f"{prefix}."
    return {k.removeprefix(start): v for k, v in vars(options).items() if k.startswith(start)}


def add_task_flags(parser: Parser, task_class: type[Task]) -> None:
    group = parser.add_argument_group("arguments of the policy")
    add = partial(group.add_argument, default=argparse.SUPPRESS)
    help = "a preset's name, or values as JSON"
    add("--weights", dest="policy.weights", metavar="WEIGHTS", type=json_or_text, help=help)
    add("--cost", dest="policy.cost", choices=list(COSTS))
    help = 'solver options, such as {"tolerance": 1e-4}'
    add("--options", dest="policy.options", metavar="JSON", type=json_object, help=help)
    for name, parameter in list(keywords(task_class.mpc).items())[1:]:
        add_flag(group, "policy", name, parameter.annotation, parameter.default)
    group = parser.add_argument_group("arguments of the task")
    if "plant" not in keywords(task_class) | keywords(task_class.mpc):
        declared = task_class.plant_parameters
        names = ", ".join(declared) if isinstance(declared, Mapping) else ""
        help = 'values or ranges for the plant alone, such as {"mass": [24, 40]}'
        help += f"; it has {names}".replace("%", "%%") if names else ""
        group.add_argument(
            "--plant",
            dest="task.plant",
            metavar="JSON",
            type=json_object,
            default=argparse.SUPPRESS,
            help=help,
        )
    for name, parameter in keywords(task_class).items():
        add_flag(group, "task", name, parameter.annotation, parameter.default)


def add_trainer_flags(parser: Parser, trainer: str, defaults: Arguments) -> None:
    group = parser.add_argument_group(f"settings of the trainer {trainer}")
    for field in dataclasses.fields(find_trainer(trainer).Settings):
        default = defaults.get(field.name, field.default)
        add_flag(group, "trainer", field.name, field.type, default, field.metadata.get("help", ""))
