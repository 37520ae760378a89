"""Loading the file or module in which a user registers a task."""

import importlib
import importlib.util
import sys
from pathlib import Path
from types import FrameType

from turbompc_gym.envs.registry import TASKS

_USER_FILES: dict[str, str] = {}  # each imported file's full path, and what the user called it
_USER_PACKAGES: set[str] = set()


def user_source(frame: FrameType) -> str | None:
    """The name of the user's file or module that a frame runs, if it is one."""
    module = frame.f_globals.get("__name__", "")
    if module.partition(".")[0] in _USER_PACKAGES:
        return module
    return _USER_FILES.get(frame.f_code.co_filename)


def import_user_code(source: str) -> str:
    """Import a .py file or a module, once, and return the module's name."""
    try:
        return _import_file(source) if source.endswith(".py") else _import_module(source)
    except SyntaxError as error:  # code that never ran is in no frame
        raise ImportError(f"{source}: SyntaxError: {error}") from None


def _import_module(name: str) -> str:
    if not all(part.isidentifier() for part in name.replace("-", "_").split(".")):
        raise ImportError(f"{name!r} is neither a module's name nor a .py file")
    _USER_PACKAGES.update({name.partition(".")[0]} - {"turbompc_gym"})
    try:
        importlib.import_module(name)
    except ModuleNotFoundError as error:
        raise ImportError(f"cannot import {name}: {error}") from None
    return name


def _import_file(source: str) -> str:
    path = Path(source).resolve()
    if not path.is_file():
        raise FileNotFoundError(f"{source}: no such file")
    _USER_FILES[str(path)] = source
    name = path.stem
    if name in sys.modules and getattr(sys.modules[name], "__file__", None) != str(path):
        name = f"turbompc_gym_user_{name}"
    if getattr(sys.modules.get(name), "__file__", None) == str(path):
        return name
    spec = importlib.util.spec_from_file_location(name, path)
    assert spec is not None and spec.loader is not None
    sys.path.append(str(path.parent))  # the file may import its neighbours
    module = sys.modules[name] = importlib.util.module_from_spec(spec)
    try:
        spec.loader.exec_module(module)
    except Exception:
        del sys.modules[name]
        raise
    return name


def task_of_file(source: str) -> str:
    """The name of the one task that a file defines and registers."""
    module = import_user_code(source)
    names = [name for name, entry in TASKS.items() if entry.task_class.__module__ == module]
    if not names:
        raise ValueError(f"{source} registers no task: call register_task in it")
    if len(names) > 1:
        raise ValueError(f"{source} registers {', '.join(names)}: name one, and --import {source}")
    return names[0]
