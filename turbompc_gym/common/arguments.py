"""Checks on what a user passes in, with messages that name the mistake."""

import inspect
from collections.abc import Callable, Iterable, Mapping
from numbers import Integral, Real
from typing import Any, TypeVar

import numpy as np

T = TypeVar("T")


def check_known(what: str, given: Iterable[str], known: Iterable[str]) -> None:
    """Refuse the first of `given` that is not `known`, and list those that are."""
    known = list(known)
    for name in given:
        if name not in known:
            raise ValueError(f"unknown {what} {name!r}; known: {', '.join(known) or 'none'}")


def keywords(function: Callable[..., Any]) -> dict[str, inspect.Parameter]:
    """The arguments that a function, or a class's constructor, takes by name."""
    if isinstance(function, type):
        parameters = list(inspect.signature(function.__init__).parameters.values())[1:]  # type: ignore[misc]
    else:
        parameters = list(inspect.signature(function).parameters.values())
    return {p.name: p for p in parameters if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)}


def defaults(function: Callable[..., Any]) -> dict[str, Any]:
    return {name: parameter.default for name, parameter in keywords(function).items()}


def as_lists(value: Any) -> Any:
    """An argument with its arrays and tuples as lists, so that `==` compares it as a whole."""
    if isinstance(value, Mapping):
        return {key: as_lists(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [as_lists(item) for item in value]
    return value.tolist() if hasattr(value, "tolist") else value


def build(factory: Callable[..., T], arguments: Mapping[str, Any]) -> T:
    """Call `factory`, refusing arguments that it does not name."""
    known = keywords(factory)
    check_known(f"{factory.__name__} argument", arguments, known)
    for name, parameter in known.items():
        if parameter.default is parameter.empty and name not in arguments:
            raise ValueError(f"{factory.__name__} needs the argument {name!r}")
    return factory(**arguments)


def whole_number(name: str, value: Any, least: int = 1, most: int = 10**9) -> int:
    """`value` as an int within its limits."""
    if (
        isinstance(value, bool)
        or not isinstance(value, Integral)
        or not least <= int(value) <= most
    ):
        raise ValueError(f"{name} must be a whole number from {least} to {most}, not {value!r}")
    return int(value)


def positive_number(name: str, value: Any, *, or_zero: bool = False) -> float:
    """`value` as a finite float above zero."""
    is_number = isinstance(value, Real) and not isinstance(value, bool)
    if not (is_number and 0 <= float(value) < np.inf and (or_zero or value != 0)):
        kind = "zero or a positive number" if or_zero else "a positive number"
        raise ValueError(f"{name} must be {kind}, not {value!r}")
    return float(value)


def float_array(name: str, value: Any, *shapes: tuple[int, ...], finite: bool = True) -> np.ndarray:
    """`value` as a float64 array that has one of `shapes`, if any are given."""
    try:
        array = np.asarray(value, dtype=np.float64)
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be an array of numbers, not {value!r:.60}") from None
    if shapes and array.shape not in shapes:
        expected = " or ".join(map(str, shapes))
        raise ValueError(f"{name} has shape {array.shape}; expected {expected}")
    if finite and not np.isfinite(array).all():
        raise ValueError(f"{name} holds a value that is not finite")
    return array
