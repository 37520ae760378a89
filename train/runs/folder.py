"""A run's folder: where it is, who may write to it, and its files."""

import csv
import io
import os
import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from turbompc_gym.common import archive
from turbompc_gym.common.archive import FilePath, JsonObject
from turbompc_gym.common.trees import PyTree, Tree
from turbompc_gym.policies.files import HEADER_FIELDS
from turbompc_gym.train.trainer import Row

FORMAT_VERSION = 1
CONFIG_FIELDS = HEADER_FIELDS | {"trainer": str, "settings": dict, "seed": int}


def columns(rows: list[Row]) -> dict[str, np.ndarray]:
    names = dict.fromkeys(name for row in rows for name in row)
    return {name: np.array([row.get(name, np.nan) for row in rows]) for name in names}


class RunFolder:
    """Every file is replaced atomically, and the checkpoint alone says how far the run is."""

    def __init__(self, path: FilePath) -> None:
        self.path = Path(path)
        self.checkpoint = self.path / "checkpoint.npz"

    @classmethod
    def choose(cls, out: FilePath | None, task_name: str, resume: bool) -> "RunFolder":
        """`out`, or else the next of runs/NAME, runs/NAME-2, ...; to resume, the last of them."""
        if out is not None:
            return cls(out)
        runs = {}
        for path in Path("runs").glob(f"{task_name}*"):
            match = re.fullmatch(rf"{task_name}(?:-(\d+))?", path.name)
            if match and not cls(path).is_free():
                runs[int(match[1] or 1)] = path
        last = max(runs, default=0)
        if resume and runs:
            return cls(runs[last])
        return cls(Path("runs", f"{task_name}-{last + 1}" if runs else task_name))

    def is_free(self) -> bool:
        if not self.path.is_dir():
            return not self.path.exists()
        return all(entry.name.startswith(archive.PARTIAL_PREFIX) for entry in self.path.iterdir())

    def stored_config(self, resume: bool) -> JsonObject | None:
        """The configuration of the run to carry on, or None if a new one may start here."""
        if self.is_free():
            return None
        path = self.path / "config.json"
        if not path.is_file():
            raise FileExistsError(f"{self.path} is neither empty nor a run: choose another --out")
        if not resume:
            raise FileExistsError(
                f"{self.path} already holds a run: add --resume, or choose another --out"
            )
        try:
            config = archive.from_json(path.read_bytes())
        except (ValueError, KeyError) as error:
            raise ValueError(f"{path} is truncated or damaged ({error})") from None
        archive.check_stamp(path, config, "run", FORMAT_VERSION)
        archive.check_fields(path, config, CONFIG_FIELDS)
        return config

    @contextmanager
    def claimed(self) -> Iterator[None]:
        """Create the folder and keep other runs out. The lock ends with the process."""
        self.path.mkdir(parents=True, exist_ok=True)
        if sys.platform == "win32":
            yield
            return
        import fcntl

        descriptor = os.open(self.path, os.O_RDONLY)
        try:
            try:
                fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise FileExistsError(f"another process is training in {self.path}") from None
            except OSError:  # some network file systems have no locks
                pass
            for leftover in self.path.glob(f"{archive.PARTIAL_PREFIX}*"):
                leftover.unlink()
            yield
        finally:
            os.close(descriptor)

    def write_config(self, config: JsonObject) -> None:
        text = archive.to_json(archive.stamp("run", FORMAT_VERSION) | config, indent=2)
        archive.write_atomically(self.path / "config.json", f"{text}\n".encode())
        (self.path / "summary.json").unlink(missing_ok=True)

    def write_summary(self, summary: JsonObject) -> None:
        text = archive.to_strict_json(archive.stamp("summary", FORMAT_VERSION) | summary, indent=2)
        archive.write_atomically(self.path / "summary.json", f"{text}\n".encode())

    def write_checkpoint(self, state: PyTree, rows: list[Row]) -> None:
        header = {**archive.stamp("checkpoint", FORMAT_VERSION), "rows": rows}
        archive.write_archive(self.checkpoint, header, state)
        table = io.StringIO()
        writer = csv.DictWriter(table, list(columns(rows) or ["step"]), lineterminator="\n")
        writer.writeheader()
        writer.writerows(rows)
        archive.write_atomically(self.path / "metrics.csv", table.getvalue().encode())

    def read_checkpoint(self, start: Tree) -> tuple[Tree, list[Row]]:
        """The state and the rows so far; `start` and none if the run has no checkpoint yet."""
        path = self.checkpoint
        if not path.exists():
            return start, []
        header, arrays = archive.read_archive(path, "checkpoint", FORMAT_VERSION)
        # A warm start does not read a solution's diagnosis, of which an older file has less.
        leaves = archive.named_leaves(start).items()
        diagnoses = {name: np.asarray(leaf) for name, leaf in leaves if "/blame/" in name}
        return archive.restore(path, diagnoses | arrays, start), header["rows"]
