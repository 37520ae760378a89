"""The policy file: a format version, the task's id and arguments, and the parameters."""

from dataclasses import dataclass
from pathlib import Path

import jax
import numpy as np

from turbompc_gym.common import archive
from turbompc_gym.common.archive import FilePath, JsonObject
from turbompc_gym.common.arguments import Arguments, as_lists, defaults
from turbompc_gym.envs.registry import TASKS, Registration, find_task, make_task
from turbompc_gym.envs.task import Task
from turbompc_gym.policies.costs import Parameters

FORMAT_VERSION = 1
POLICY_FILE = "policy.npz"
HEADER_FIELDS = {"task": str, "task_arguments": dict, "policy_arguments": dict}


@dataclass(frozen=True)
class StoredPolicy:
    path: Path
    task_id: str
    task_arguments: JsonObject
    policy_arguments: JsonObject
    arrays: dict[str, np.ndarray]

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
        return all(isinstance(task, e.task_class) for e in TASKS.values() if e.id == self.task_id)

    def differences(self, task: Task, changes: Arguments) -> tuple[str, str]:
        """How the stored arguments and those of `task` and `changes` differ, in words for each."""
        if not self.is_for(task):
            return f"the task {self.task_id}", type(task).__name__
        of_task, of_mpc = defaults(type(task)), defaults(task.mpc)
        pairs = [
            (name, before.get(name), now[name])
            for before, now in (
                (of_task | self.task_arguments, of_task | task.arguments),
                (of_mpc | self.policy_arguments, changes),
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


def all_finite(tree: Parameters) -> bool:
    return all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(tree))


def write_policy(path: FilePath, task: Task, arguments: Arguments, parameters: Parameters) -> None:
    if not all_finite(parameters):
        raise ValueError(f"a parameter is not finite, so {path} was not written")
    header = {
        **archive.stamp("policy", FORMAT_VERSION),
        "task": find_task(task).id,
        "task_arguments": task.arguments,
        "policy_arguments": arguments,
    }
    archive.write_archive(path, header, parameters)


def read_policy(path: FilePath) -> StoredPolicy:
    path = Path(path) / POLICY_FILE if Path(path).is_dir() else Path(path)
    header, arrays = archive.read_archive(path, "policy", FORMAT_VERSION)
    archive.check_fields(path, header, HEADER_FIELDS)
    task_id, task_arguments, policy_arguments = (header[name] for name in HEADER_FIELDS)
    return StoredPolicy(path, task_id, task_arguments, policy_arguments, arrays)
