"""The public interface of the installed package, as JSON, and what a later one must keep of it."""

import contextlib
import dataclasses
import enum
import inspect
import io
import pkgutil
import re

import gymnasium as gym

from turbompc_gym.cli import main

POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")


def signature(function):
    """Each parameter as "name KIND" or "name KIND default"."""

    def default(value):
        if value is inspect.Parameter.empty:
            return ""
        return repr(value) if isinstance(value, int | float | str | None) else "..."

    parameters = inspect.signature(function).parameters.values()
    return [f"{p.name} {p.kind.name} {default(p.default)}".strip() for p in parameters]


def describe(dotted_name):
    """A function's signature; or a class's, with its public members and the fields of a tuple."""
    item = pkgutil.resolve_name(dotted_name)
    if not isinstance(item, type):
        return {"call": signature(item)}
    if issubclass(item, enum.Enum):
        return {"values": {member.name: member.value for member in item}}
    ours = [base for base in item.__mro__ if base.__module__.startswith("turbompc_gym")]
    names = {name for base in ours for name in [*vars(base), *inspect.get_annotations(base)]}
    names = sorted(name for name in names if not name.startswith("_"))
    members = {name: getattr(item, name, None) for name in names}
    return {
        "call": signature(item if issubclass(item, tuple) else item.__init__),
        "attributes": names,
        "methods": {name: signature(m) for name, m in members.items() if inspect.isfunction(m)},
    }


def flags(command):
    """Those that `turbompc-gym COMMAND --help` lists."""
    with contextlib.redirect_stdout(io.StringIO()) as text, contextlib.suppress(SystemExit):
        main([*command.split(), "--help"])
    usage = text.getvalue().split("\n\n")[0]
    return sorted(set(re.findall(r"--[a-z][\w-]*", usage)))


def environment(env_id):
    """What a program sees of an environment before its first step."""
    env = gym.make(env_id)
    task = env.unwrapped.task
    return {
        "observation": list(env.observation_space.shape),
        "action": list(env.action_space.shape),
        "steps": env.spec.max_episode_steps,
        "reset_options": sorted(task.reset_options),
        "call": signature(type(task).__init__),
        "methods": {"mpc": signature(task.mpc)},
    }


@dataclasses.dataclass(frozen=True)
class Parameter:
    name: str
    kind: str
    default: str = ""


def broken_calls(old, new):
    """The ways in which a call that suited the signature `old` fails, or changes, under `new`."""
    old, new = ([Parameter(*text.split(" ", 2)) for text in each] for each in (old, new))
    by_name, faults = {p.name: p for p in new}, []
    for place, was in enumerate(old):
        now = by_name.pop(was.name, None)
        if now is None:
            faults.append(f"{was.name} is gone")
        elif now.kind != was.kind and now.kind != "POSITIONAL_OR_KEYWORD":
            faults.append(f"{was.name} is now {now.kind}")
        elif was.kind in POSITIONAL and new.index(now) != place:
            faults.append(f"{was.name} has moved")
        elif was.default and now.default != was.default:
            faults.append(f"{was.name} had the default {was.default}")
    required = [p for p in by_name.values() if not p.default and not p.kind.startswith("VAR_")]
    return faults + [f"{p.name} is new, and has no default" for p in required]


def losses(old, new):
    """What the description `new` lacks of `old`. It may have more."""
    faults = []
    for key, was in old.items():
        if key not in new:
            faults.append(f"{key} is gone")
        elif key == "call":
            faults += broken_calls(was, new[key])
        elif key == "methods":
            faults += [f"{name} is gone" for name in was if name not in new[key]]
            for name in was.keys() & new[key].keys():
                faults += [f"{name}: {fault}" for fault in broken_calls(was[name], new[key][name])]
        elif key in ("attributes", "reset_options"):
            faults += [f"{name} is gone" for name in was if name not in new[key]]
        elif key == "values":
            faults += losses(was, new[key])
        elif was != new[key]:
            faults.append(f"{key} was {was}, and is {new[key]}")
    return faults
