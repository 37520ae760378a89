"""The policy file: a format version, the task's id and arguments, and the parameters."""

from dataclasses import dataclass
from pathlib import Path

import gymnasium as gym
import jax
import numpy as np

from turbompc_gym.common import archive
from turbompc_gym.common.archive import FilePath, JsonObject
from turbompc_gym.common.arguments import Arguments, as_lists, defaults
from turbompc_gym.envs.foreign import ForeignTask
from turbompc_gym.envs.mpc import Mpc
from turbompc_gym.envs.registry import TASKS, Registration, TaskLike, find_task, make_task
from turbompc_gym.envs.task import Task, task_defaults
from turbompc_gym.policies.costs import Parameters

FORMAT_VERSION = 1
POLICY_FILE = "policy.npz"
HEADER_FIELDS = {"task": str, "task_arguments": dict, "policy_arguments": dict}
_MPC_SIZES = ("horizon", "state_dim", "control_dim")


@dataclass(frozen=True)
class StoredPolicy:
    path: Path
    task_id: str
    task_arguments: JsonObject
    policy_arguments: JsonObject
    arrays: dict[str, np.ndarray]
    can_be_made: bool | None  # by `gym.make`, if it is a foreign environment; None for a task

    def refuse_own_mpc(self) -> None:
        refuse_own_mpc(self.path, self.policy_arguments, "tg.load_policy(path, env, mpc=...)")

    def env(self) -> TaskLike:
        """What a policy with an MPC of the user's own was saved for."""
        if self.can_be_made is None:
            return self.task()
        if not (self.can_be_made and self.task_id in gym.registry):
            raise ValueError(f"{self.path} was saved for {self.task_id}: pass that environment too")
        return gym.make(self.task_id, **self.task_arguments)

    def registration(self) -> Registration:
        if self.task_id not in [entry.id for entry in TASKS.values()]:
            raise ValueError(
                f"{self.path} is for the task {self.task_id!r}, which is not registered: "
                "import the file that registers it first (--import FILE on the command line)"
            )
        return find_task(self.task_id)

    def task(self, **changes: object) -> Task:
        return make_task(self.registration().id, **self.task_arguments | changes)

    def is_for(self, task: Task) -> bool:
        """Whether `task` is of the stored task's class. Nothing is known of an unregistered one."""
        if self.can_be_made is not None or isinstance(task, ForeignTask):
            return self.task_id == task_title(task)
        return all(isinstance(task, e.task_class) for e in TASKS.values() if e.id == self.task_id)

    def differences(self, task: Task, changes: Arguments) -> tuple[str, str]:
        """How the stored arguments and those of `task` and `changes` differ, in words for each."""
        if not self.is_for(task):
            return f"the task {self.task_id}", task_title(task)
        of_task, of_mpc = task_defaults(type(task)), defaults(task.mpc)
        pairs = [
            (name, before.get(name), now[name])
            for before, now in (
                (of_task | self.task_arguments, of_task | task.arguments),
                (of_mpc | self.policy_arguments, storable_arguments(changes)),
            )
            for name in now
            if as_lists(before.get(name)) != as_lists(now[name])
        ]
        return (
            " and ".join(f"{name} {as_lists(value)!r:.60}" for name, value, _ in pairs),
            " and ".join(f"{name} {as_lists(value)!r:.60}" for name, _, value in pairs),
        )

    def parameters(self, like: Parameters) -> Parameters:
        parameters = archive.restore(self.path, self.arrays, like)
        if not all_finite(parameters):
            raise ValueError(f"{self.path} is damaged: a parameter is not finite")
        return parameters


def task_title(task: Task) -> str:
    return task.id if isinstance(task, ForeignTask) else type(task).__name__


def storable_arguments(arguments: Arguments) -> JsonObject:
    """A policy's, with the sizes of an MPC of the user's own in place of its code."""
    if not isinstance(mpc := arguments.get("mpc"), Mpc):
        return dict(arguments)
    return {**arguments, "mpc": {size: getattr(mpc.problem, size) for size in _MPC_SIZES}}


def refuse_own_mpc(path: Path, arguments: Arguments, remedy: str) -> None:
    mpc = arguments.get("mpc")
    if isinstance(mpc, dict) and tuple(mpc) == _MPC_SIZES:
        raise ValueError(
            f"{path} was made with an MPC of your own, and holds no code: in Python, call {remedy}"
        )


def all_finite(tree: Parameters) -> bool:
    return all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(tree))


def write_policy(path: FilePath, task: Task, arguments: Arguments, parameters: Parameters) -> None:
    if not all_finite(parameters):
        raise ValueError(f"a parameter is not finite, so {path} was not written")
    header = {
        **archive.stamp("policy", FORMAT_VERSION),
        "task": find_task(task).id,
        "task_arguments": task.arguments,
        "policy_arguments": storable_arguments(arguments),
    }
    if isinstance(task, ForeignTask):
        header["can_be_made"] = task.can_be_made
    archive.write_archive(path, header, parameters)


def read_policy(path: FilePath) -> StoredPolicy:
    path = Path(path) / POLICY_FILE if Path(path).is_dir() else Path(path)
    header, arrays = archive.read_archive(path, "policy", FORMAT_VERSION)
    archive.check_fields(path, header, HEADER_FIELDS)
    task_id, task_arguments, policy_arguments = (header[name] for name in HEADER_FIELDS)
    return StoredPolicy(
        path, task_id, task_arguments, policy_arguments, arrays, header.get("can_be_made")
    )
