"""The tasks that are known by name, here and in Gymnasium's registry."""

import re
from typing import NamedTuple, Protocol

import gymnasium as gym

from turbompc_gym.common.arguments import build, check_known
from turbompc_gym.envs.task import Task


class Registration(NamedTuple):
    name: str  # on the command line: "point-mass"
    id: str  # in Gymnasium and in policy files: "turbompc_gym/PointMass-v0"
    task_class: type[Task]


class Environment(Protocol):
    """Of Gymnasium, single or vector, or of Stable-Baselines3."""

    @property
    def unwrapped(self) -> object: ...


TaskLike = str | Task | type[Task] | Environment

TASKS: dict[str, Registration] = {}


def register_task(name: str, task_class: type[Task], id: str | None = None) -> str:
    """Gives a task single and vector environments, a policy, the trainers and the command line.

    Args:
        name: Lower-case words joined by hyphens, such as "my-task".
        task_class: A subclass of `Task`.
        id: Its id in Gymnasium and in policy files. "my-task" gets "turbompc_gym/MyTask-v0".

    Returns:
        The id.

    Example:
        >>> from turbompc_gym.envs import PointMass
        >>> class ShortRun(PointMass):
        ...     episode_steps = 10
        >>> tg.register_task("short-run", ShortRun)
        'turbompc_gym/ShortRun-v0'
    """
    if not re.fullmatch(r"[a-z][a-z0-9]*(-[a-z0-9]+)*", name):
        raise ValueError(f"a task's name is lower-case words joined by hyphens, not {name!r}")
    if not (isinstance(task_class, type) and issubclass(task_class, Task)):
        raise TypeError(f"register_task needs a subclass of Task, not {task_class!r}")
    id = id or f"turbompc_gym/{name.title().replace('-', '')}-v0"
    for other in TASKS.values():
        # A notebook's cell that is run again defines its class anew, under the same name.
        redefined = other.task_class.__qualname__ == task_class.__qualname__
        if (name == other.name or id == other.id) and not redefined:
            raise ValueError(f"{other.name} ({other.id}) is taken by {other.task_class.__name__}")
    TASKS[name] = Registration(name, id, task_class)
    # A subprocess knows our own tasks by name; a user's must travel there as a class.
    built_in = task_class.__module__.startswith("turbompc_gym.")
    gym.registry.pop(id, None)
    gym.register(
        id,
        entry_point="turbompc_gym.envs.faces.single:TaskEnv",
        vector_entry_point="turbompc_gym.envs.faces.vector:TaskVectorEnv",
        max_episode_steps=task_class.episode_steps,
        kwargs={"task": name if built_in else task_class},
    )
    return id


def find_task(task: TaskLike) -> Registration:
    """The registration of a name or a Gymnasium id, or else of the class of `make_task(task)`."""
    task = task if isinstance(task, str) else make_task(task)
    for entry in TASKS.values():
        if task in (entry.name, entry.id) or type(task) is entry.task_class:
            return entry
    if isinstance(task, Task):
        raise ValueError(f"{type(task).__name__} is not registered: call register_task first")
    raise ValueError(f"unknown task {task!r}; choose from {', '.join(TASKS)}")


def make_task(task: TaskLike, /, **arguments: object) -> Task:
    """Builds a task, or finds the one inside an environment.

    Args:
        task: A task's name, Gymnasium id or class; or a task or an environment, single or vector.
        **arguments: For the task's constructor. A task that is already built takes none.

    Returns:
        The `Task`.

    Example:
        >>> tg.make_task("drone", mass=40.0).mass
        40.0
        >>> tg.make_task(gym.make("turbompc_gym/Linear-v0", u_max=2.0)).u_max
        2.0
    """
    if isinstance(task, str):
        return build(find_task(task).task_class, arguments)
    if isinstance(task, type) and issubclass(task, Task):
        return build(task, arguments)
    check_known("argument for a task that is already built:", arguments, ())
    inner = getattr(getattr(task, "unwrapped", None), "task", task)
    if isinstance(inner, Task):
        return inner
    if isinstance(task, gym.vector.VectorEnv) and hasattr(task.unwrapped, "get_attr"):
        return make_task(task.unwrapped.get_attr("task")[0])
    raise TypeError(f"expected a turbompc_gym environment, a task or its name, not {task!r}")
