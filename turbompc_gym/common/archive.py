"""Versioned files of named arrays: .npz with a JSON header, no pickle, written atomically."""

import io
import json
import os
import secrets
import shutil
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from turbompc_gym.common.trees import PyTree, Tree

FilePath = str | os.PathLike[str]
JsonObject = dict[str, Any]
"""What a file holds, or will: its keys are the stored format."""

MAX_BYTES = 2**30
PARTIAL_PREFIX = ".partial-"
UNREADABLE = (zipfile.BadZipFile, zlib.error, ValueError, EOFError, RuntimeError, MemoryError)
_DAMAGED = (*UNREADABLE, KeyError, OSError)


@contextmanager
def replacing(path: FilePath) -> Iterator[Path]:
    """Give a temporary path to write to, which takes the place of `path` if all goes well."""
    path = Path(os.path.realpath(path))
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder; give a file's name")
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f"{PARTIAL_PREFIX}{secrets.token_hex(4)}{path.suffix}")
    try:
        yield partial
        with partial.open("rb+") as file:
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def write_atomically(path: FilePath, content: bytes) -> None:
    with replacing(path) as partial:
        partial.write_bytes(content)


def write_folder(folder: FilePath, files: Mapping[str, str]) -> None:
    """A new folder appears whole or not at all. In one that exists, each file does."""
    folder = Path(os.path.realpath(folder))
    if folder.exists():
        for name, text in files.items():
            write_atomically(folder / name, text.encode())
        return
    partial = folder.with_name(f"{PARTIAL_PREFIX}{secrets.token_hex(4)}")
    try:
        partial.mkdir(parents=True)
        write_folder(partial, files)
        partial.rename(folder)
    finally:
        shutil.rmtree(partial, ignore_errors=True)


def to_json(value: object, indent: int | None = None) -> str:
    """JSON in which arrays come back from `from_json` as arrays."""

    def plain(item: object) -> object:
        if isinstance(item, np.generic):
            return item.item()
        if isinstance(item, np.ndarray | jax.Array):
            return {"__array__": item.tolist(), "shape": item.shape}
        if isinstance(item, Mapping):
            return dict(item)
        if isinstance(item, os.PathLike):
            return os.fspath(item)
        raise ValueError(f"cannot store {item!r:.60}: use numbers, text, arrays, lists and dicts")

    return json.dumps(value, default=plain, indent=indent)


def to_strict_json(value: object, indent: int | None = None) -> str:
    """JSON for other programs to read. It has no NaN or infinity: they become null."""
    return json.dumps(json.loads(to_json(value), parse_constant=lambda _: None), indent=indent)


def from_json(text: str | bytes) -> Any:
    def revive(item: JsonObject) -> object:
        return np.array(item["__array__"]).reshape(item["shape"]) if "__array__" in item else item

    return json.loads(text, object_hook=revive)


def stamp(kind: str, version: int) -> JsonObject:
    return {"format": f"turbompc-gym {kind}", "format_version": version}


def check_stamp(path: FilePath, header: object, kind: str, version: int) -> None:
    """Refuse another program's file, and one from a later release."""
    if not isinstance(header, dict) or header.get("format") != stamp(kind, version)["format"]:
        raise ValueError(f"{path} is not a turbompc-gym {kind} file")
    found = header.get("format_version")
    if not isinstance(found, int) or found < 1:
        raise ValueError(f"{path} is damaged: its format version is {found!r}")
    if found > version:
        raise ValueError(
            f"{path} has format version {found}, and this release reads up to version {version}: "
            "upgrade turbompc-gym"
        )


def check_fields(path: FilePath, header: JsonObject, fields: Mapping[str, type]) -> None:
    for name, kind in fields.items():
        if not isinstance(header.get(name), kind):
            raise ValueError(f"{path} is damaged: it has no valid {name!r}")


def named_leaves(tree: PyTree) -> dict[str, PyTree]:
    return {
        "arrays/" + jax.tree_util.keystr(path, simple=True, separator="/"): leaf
        for path, leaf in jax.tree.leaves_with_path(tree)
    }


def write_archive(path: FilePath, header: JsonObject, tree: PyTree) -> None:
    buffer = io.BytesIO()
    text = np.frombuffer(to_json(header).encode(), np.uint8)
    np.savez(buffer, allow_pickle=False, header=text, **named_leaves(tree))
    write_atomically(path, buffer.getvalue())


def read_archive(
    path: FilePath, kind: str, version: int
) -> tuple[JsonObject, dict[str, np.ndarray]]:
    """The header and the arrays of a file of this kind."""
    with open(path, "rb") as file:
        start = file.read(2)
        if not b"PK".startswith(start):
            raise ValueError(f"{path} is not a turbompc-gym {kind} file")
        with _damage_reported(path):
            archive = zipfile.ZipFile(file)
        if sum(member.file_size for member in archive.infolist()) > MAX_BYTES:
            raise ValueError(f"{path} holds more than {MAX_BYTES >> 20} MiB: too much for a {kind}")

        def read(name: str) -> np.ndarray:
            return np.lib.format.read_array(io.BytesIO(archive.read(name)), allow_pickle=False)

        names = archive.namelist()
        with _damage_reported(path):
            header = from_json(read("header.npy").tobytes()) if "header.npy" in names else None
        check_stamp(path, header, kind, version)
        with _damage_reported(path):
            arrays = {name.removesuffix(".npy"): read(name) for name in names}
    del arrays["header"]
    return dict(header or {}), arrays


@contextmanager
def _damage_reported(path: FilePath) -> Iterator[None]:
    try:
        yield
    except _DAMAGED as error:
        raise ValueError(f"{path} is truncated or damaged ({error})") from None


def restore(path: FilePath, arrays: Mapping[str, np.ndarray], like: Tree) -> Tree:
    """The arrays of a file, as a pytree with the structure, shapes and types of `like`."""
    expected = named_leaves(like)
    if odd := sorted(arrays.keys() ^ expected.keys()):
        fault = "lacks" if odd[0] in expected else "has the unexpected entry"
        raise ValueError(f"{path} does not fit this task: it {fault} {odd[0]}")
    leaves = []
    for name, leaf in expected.items():
        array = arrays[name]
        if array.shape != np.shape(leaf) or array.dtype.kind not in "biuf":
            raise ValueError(
                f"{path} does not fit this task: {name} is {array.dtype} of shape {array.shape}; "
                f"expected numbers of shape {np.shape(leaf)}"
            )
        array = array.astype(np.asarray(leaf).dtype)
        leaves.append(jnp.asarray(array) if isinstance(leaf, jax.Array) else array)
    return jax.tree.unflatten(jax.tree.structure(like), leaves)
