"""Splits `params` into numbers, which are traced, and the rest, which decides when to trace again.

It reads JAX's pytrees, and also the attributes of ordinary objects such as dataclasses.
"""

import contextlib
import functools
import hashlib
import pickle
import types
from collections.abc import Callable, Collection, Hashable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..compiler.terms import ParameterLeaves
from ..runtime.jax_internals import Tracer

_IMMUTABLE = (str, bytes, bool, int, range, np.dtype, type(None))
_HEAP_TYPE = 1 << 9  # the flag of a class that Python code may have defined
_DEEPEST_SETTING = 8  # levels of containers and classes that are read inside a class or a module


class _Part(NamedTuple):
    key: object  # equal for two parts that trace alike, given the same numbers
    build: Callable[[Sequence[object]], object]  # from all the leaves of the params


class Params:
    """`leaves` are its numbers and arrays, as they were given."""

    def __init__(self, params: object) -> None:
        self.leaves: list[Any] = []
        self.in_objects: set[int] = set()  # the leaves that were found among attributes
        self._seen: dict[int, tuple[_Part, object]] = {}  # by id, which holding a thing reserves
        self._open: list[int] = []
        self._captured: set[int] = set()  # the ids of what a copy would still point to
        items, structure = jax.tree.flatten(params)
        parts = [self._leaf(item) if _is_numeric(item) else self._part(item) for item in items]
        self._root = _joined(structure, parts, functools.partial(jax.tree.unflatten, structure))
        # A copy of an object that something inside it points back to would be only half changed.
        self.copyable = self._captured.isdisjoint(self._seen)

    def signature(self) -> Hashable:
        """Equal for two params that trace alike, if the leaves that are held are equal too."""
        return self._root.key, self.copyable, tuple(map(_type_of, self.leaves))

    def known(self, chosen: Collection[int]) -> frozenset[int]:
        """Those of these leaves that are not traced."""
        return frozenset(i for i in chosen if not isinstance(self.leaves[i], Tracer))

    def single(self, kind: type) -> frozenset[int]:
        """The leaves that are one number of this kind, such as `np.integer`, and not traced."""
        types = enumerate(map(_type_of, self.leaves))
        return self.known(
            [i for i, (shape, dtype) in types if not shape and jnp.issubdtype(dtype, kind)]
        )

    def values(self, held: Collection[int]) -> Hashable:
        return tuple((i, _fingerprint(self.leaves[i])) for i in sorted(held))

    def numbers(self, held: Collection[int]) -> ParameterLeaves:
        """The leaves that are not held, in double precision."""
        return tuple(_widened(leaf) for i, leaf in enumerate(self.leaves) if i not in held)

    def rebuild(self, held: Collection[int], numbers: Sequence[object]) -> object:
        """The params, with these numbers in place of the leaves that are not held."""
        rest = iter(numbers)
        return self._root.build([x if i in held else next(rest) for i, x in enumerate(self.leaves)])

    def _leaf(self, value: object) -> _Part:
        index = len(self.leaves)
        self.leaves.append(value)
        return _Part(index, lambda leaves: leaves[index])

    def _part(self, thing: object) -> _Part:
        if _is_attribute_number(thing):
            self.in_objects.add(len(self.leaves))
            return self._leaf(thing)
        if isinstance(thing, _IMMUTABLE):
            return _Part((type(thing), thing), lambda leaves: thing)
        if id(thing) in self._open:
            self._captured.add(id(thing))
            return _Part(("cycle", self._open.index(id(thing))), lambda leaves: thing)
        if id(thing) not in self._seen:
            self._open.append(id(thing))
            self._seen[id(thing)] = self._container(thing), thing
            self._open.pop()
        return self._seen[id(thing)][0]

    def _container(self, thing: object) -> _Part:
        opened = _opened(thing)
        if opened is None:
            self._captured.update(map(id, filter(_has_attributes, _closed_over(thing))))
            return _Part(_fingerprint(thing), lambda leaves: thing)
        label, children, assemble = opened
        label, parts = (label, _class_settings(thing)), [self._part(child) for child in children]
        if not children and _has_attributes(thing) and not isinstance(thing, dict | list):
            label = label, _Identity(thing)  # a marker, which only `is` can tell from another

        def copy_if_changed(built: list[object]) -> object:
            same = all(new is old for new, old in zip(built, children, strict=True))
            return thing if same else assemble(built)

        return _joined(label, parts, copy_if_changed)


def _joined(
    label: Hashable, parts: list[_Part], assemble: Callable[[list[object]], object]
) -> _Part:
    key = label, *(part.key for part in parts)
    return _Part(key, lambda leaves: assemble([part.build(leaves) for part in parts]))


def _opened(thing: Any) -> tuple[object, list[object], Callable[[list[object]], object]] | None:
    """A label, the children, and how to make its like from other children."""
    kind = type(thing)
    if kind is dict:  # JAX would sort the keys
        return (kind, *thing), list(thing.values()), lambda new: dict(zip(thing, new, strict=True))
    if kind is types.MethodType:
        return thing.__func__, [thing.__self__], lambda new: kind(thing.__func__, *new)
    if kind is functools.partial:
        children = [thing.func, thing.args, thing.keywords]
        return kind, children, lambda new: kind(new[0], *new[1], **new[2])
    if jax.tree_util.is_tree_node(kind):
        children, structure = jax.tree.flatten(thing, is_leaf=lambda item: item is not thing)
        return structure, children, functools.partial(jax.tree.unflatten, structure)
    if not _has_attributes(thing):
        return None
    base, fields = _base(kind), attributes_of(thing)
    entries = dict(dict.items(thing)) if base is dict else {}
    if base is list:
        entries = dict(enumerate(list.copy(thing)))

    def assemble(values: list[object]) -> object:
        copy = kind() if kind is types.SimpleNamespace else base.__new__(kind)
        if base is dict:
            dict.update(copy, zip(entries, values, strict=False))
        elif base is list:
            list.extend(copy, values[: len(entries)])
        for (name, slot), value in zip(fields, values[len(entries) :], strict=True):
            if slot:
                slot.__set__(copy, value)
            else:
                vars(copy)[name] = value
        return copy

    label = kind, tuple(entries), *(name for name, _ in fields)
    return label, [*entries.values(), *fields.values()], assemble


def _base(kind: type) -> Any:
    return next(b for b in (dict, list, types.SimpleNamespace, object) if issubclass(kind, b))


def _has_attributes(thing: object) -> bool:
    """Whether its attributes and entries are all there is to it, so that they make a copy."""
    kind, base = type(thing), _base(type(thing))
    if not all(k in (object, base) or k.__flags__ & _HEAP_TYPE for k in kind.__mro__):
        return False
    if kind.__reduce__ is not base.__reduce__ or kind.__reduce_ex__ is not base.__reduce_ex__:
        return False
    if hasattr(kind, "__del__"):  # a copy would release what the original holds
        return False
    try:
        base.__new__(kind)
    except TypeError:  # a type from an extension module
        return False
    return True


def attributes_of(thing: object) -> dict[tuple[str, Any], object]:
    """By name and, for one of `__slots__`, its descriptor."""
    found: dict[tuple[str, Any], object] = {}
    with contextlib.suppress(AttributeError):
        found = {(k, None): v for k, v in object.__getattribute__(thing, "__dict__").items()}
    for kind in type(thing).__mro__:
        members = vars(kind).items() if "__slots__" in vars(kind) else ()
        for name, slot in members:
            if isinstance(slot, types.MemberDescriptorType):
                with contextlib.suppress(AttributeError):  # it has not been set
                    found[name, slot] = slot.__get__(thing)
    return found


def _settings(holder: object, within: tuple[int, ...] = ()) -> Hashable:
    """The data among the attributes of something that is not copied, such as a class."""
    return tuple(
        (name, _setting(value, (*within, id(holder))))
        for scope in (holder.__mro__ if isinstance(holder, type) else [holder])
        for name, value in getattr(scope, "__dict__", {}).items()
        if not name.startswith("__") and _is_setting(name, value, scope)
    )


def _class_settings(thing: object, within: tuple[int, ...] = ()) -> Hashable:
    kind = type(thing)
    return _settings(kind, within) if kind.__flags__ & _HEAP_TYPE else ()


def _is_setting(name: str, value: object, scope: object) -> bool:
    """Libraries keep their caches under private names, and imports would lead everywhere."""
    if isinstance(value, str) or _is_numeric(value):
        return True
    if isinstance(scope, types.ModuleType) and isinstance(value, type):
        return value.__module__ == scope.__name__
    return not name.startswith("_") and not hasattr(type(value), "__get__")


def _setting(value: object, within: tuple[int, ...]) -> Hashable:
    if isinstance(value, _IMMUTABLE) or _is_numeric(value):
        return _fingerprint(value)
    if id(value) not in within and len(within) <= _DEEPEST_SETTING:
        if isinstance(value, type):
            return value, _settings(value, within)
        if opened := _opened(value):
            label, children, _ = opened
            within = *within, id(value)
            shared = _class_settings(value, within)
            return label, shared, *(_setting(child, within) for child in children)
    return _Identity(value)


def _closed_over(thing: object) -> Iterator[object]:
    """What a function keeps a reference to."""
    if callable(thing) and not isinstance(thing, type):
        thing = getattr(thing, "__wrapped__", thing)
    if isinstance(thing, types.MethodType):
        yield thing.__self__
    if isinstance(thing, types.FunctionType):
        yield from thing.__defaults__ or ()
        for cell in thing.__closure__ or ():
            with contextlib.suppress(ValueError):  # it is empty
                yield cell.cell_contents


class _Identity:
    """Equal only for one and the same thing."""

    def __init__(self, thing: object) -> None:
        self._thing = thing

    def __hash__(self) -> int:
        return id(self._thing)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and other._thing is self._thing


def _fingerprint(thing: object) -> object:
    """Changes when the thing does, as far as that can be seen."""
    if isinstance(thing, _IMMUTABLE):
        return type(thing), thing
    if isinstance(thing, type | types.ModuleType):
        return thing, _settings(thing)
    if isinstance(thing, Tracer):
        return object()
    if isinstance(thing, jax.Array) and isinstance(thing.dtype, np.dtype):
        thing = np.asarray(thing)
    if callable(thing) and hasattr(thing, "__name__"):
        return _Identity(thing), _settings(thing)
    try:
        return type(thing), hashlib.sha1(pickle.dumps(thing), usedforsecurity=False).digest()
    except Exception:  # pickling runs the class's own code, which may raise anything
        try:
            hash(thing)
        except TypeError:
            return object()
        return thing, _settings(thing)


def _is_numeric(leaf: object) -> bool:
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.dtype.kind in "biufc"
    return isinstance(leaf, bool | int | float | jax.Array) or hasattr(type(leaf), "aval")


def _is_attribute_number(thing: object) -> bool:
    """A flag is left alone for `if` and `is`, and so is a subclass, with ways of its own."""
    if isinstance(thing, bool | np.bool_):
        return False
    plain = type(thing) in (int, float, np.ndarray) or isinstance(thing, np.generic | jax.Array)
    return _is_numeric(thing) and (plain or hasattr(type(thing), "aval"))


def _type_of(leaf: Any) -> tuple[tuple[int, ...], np.dtype]:
    if isinstance(leaf, bool | int | float):
        leaf = np.asarray(leaf)
    return leaf.shape, np.dtype(float) if _is_narrow(leaf.dtype) else leaf.dtype


@functools.cache
def _is_narrow(dtype: np.dtype) -> bool:
    return bool(jnp.issubdtype(dtype, jnp.floating)) and dtype != np.float64


def _widened(leaf: Any) -> Any:
    if isinstance(leaf, bool | int | float | np.generic):
        leaf = np.asarray(leaf)
    return leaf.astype(np.float64) if _is_narrow(leaf.dtype) else leaf
