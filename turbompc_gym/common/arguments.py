"""Checks on what a user passes in, with messages that name the mistake.

The solver's arguments are written in a program, so a wrong type is a `TypeError`. Those of tasks
and trainers may come from a command line or a file, where a wrong type is one more wrong value:
`whole_number`, `positive_number` and `float_array` raise `ValueError` for both.
"""

import inspect
from collections.abc import Callable, Collection, Iterable, Mapping
from numbers import Integral, Real
from typing import Any, TypeVar

import numpy as np
from jax.typing import ArrayLike

T = TypeVar("T")
Arguments = Mapping[str, Any]
"""Keyword arguments, which the function that takes them checks."""
Error = type[Exception]
Shape = tuple[int, ...]


def check_choice(name: str, value: object, choices: Iterable[str]) -> None:
    if value not in (choices := list(choices)):
        hint = f"choose from {', '.join(choices)}" if choices else "there are none"
        raise ValueError(f"unknown {name} {value!r}; {hint}")


def check_known(name: str, values: Iterable[str], choices: Collection[str]) -> None:
    """Refuse the first of `values` that is not among `choices`."""
    for value in values:
        check_choice(name, value, choices)


def check_function(name: str, value: object, arguments: str) -> None:
    if not callable(value):
        raise TypeError(f"{name} must be a function of ({arguments}), not {value!r}")


def check_integer(
    name: str, value: object, least: int = 1, most: int = 10**9, wrong_type: Error = TypeError
) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise wrong_type(f"{name} must be an integer, not {value!r}")
    if not least <= int(value) <= most:
        raise ValueError(f"{name} must be from {least} to {most:,}, not {value}")
    return int(value)


def check_between(
    name: str,
    value: object,
    above: float,
    below: float = np.inf,
    *,
    or_equal: bool = False,
    wrong_type: Error = TypeError,
) -> float:
    """`value` as a float strictly between its limits, or with `or_equal` also on the lower one."""
    if isinstance(value, bool) or not isinstance(value, Real):
        raise wrong_type(f"{name} must be a plain number, not {value!r}")
    if not (above < float(value) < below or (or_equal and value == above)):
        lower = "at least" if or_equal else "above"
        upper = "finite" if below == np.inf else f"below {below:g}"
        raise ValueError(f"{name} must be {lower} {above:g} and {upper}, not {value}")
    return float(value)


def check_numbers(name: str, value: object, wrong_type: Error = TypeError) -> np.ndarray:
    try:
        return np.asarray(value, dtype=np.float64)
    except (TypeError, ValueError):
        message = f"{name} must be a number or an array of numbers, not {value!r:.60}"
        raise wrong_type(message) from None


def whole_number(name: str, value: object, least: int = 1, most: int = 10**9) -> int:
    return check_integer(name, value, least, most, wrong_type=ValueError)


def positive_number(name: str, value: object, *, or_zero: bool = False) -> float:
    return check_between(name, value, 0, or_equal=or_zero, wrong_type=ValueError)


def float_array(name: str, value: object, *shapes: Shape, finite: bool = True) -> np.ndarray:
    """`value` as a float64 array that has one of `shapes`, if any are given."""
    array = check_numbers(name, value, wrong_type=ValueError)
    if shapes:
        check_shape(name, array, *shapes)
    if finite and not np.isfinite(array).all():
        raise ValueError(f"{name} holds a value that is not finite")
    return array


def check_shape(name: str, value: ArrayLike, *shapes: Shape) -> None:
    """Reads no number, so `value` may be traced."""
    if (shape := np.shape(value)) not in shapes:
        raise ValueError(f"{name} has shape {shape}; expected {' or '.join(map(str, shapes))}")


def keywords(function: Callable[..., object]) -> dict[str, inspect.Parameter]:
    """The arguments that a function, or a class's constructor, takes by name."""
    if isinstance(function, type):
        parameters = list(inspect.signature(function.__init__).parameters.values())[1:]  # type: ignore[misc]
    else:
        parameters = list(inspect.signature(function).parameters.values())
    return {p.name: p for p in parameters if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)}


def defaults(function: Callable[..., object]) -> dict[str, Any]:
    return {name: parameter.default for name, parameter in keywords(function).items()}


def as_lists(value: object) -> object:
    """An argument with its arrays and tuples as lists, so that `==` compares it as a whole."""
    if isinstance(value, Mapping):
        return {key: as_lists(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [as_lists(item) for item in value]
    return value.tolist() if hasattr(value, "tolist") else value


def build(factory: Callable[..., T], arguments: Arguments) -> T:
    """Call `factory`, refusing arguments that it does not name."""
    known = keywords(factory)
    check_known(f"{factory.__name__} argument", arguments, known)
    for name, parameter in known.items():
        if parameter.default is parameter.empty and name not in arguments:
            raise ValueError(f"{factory.__name__} needs the argument {name!r}")
    return factory(**arguments)
