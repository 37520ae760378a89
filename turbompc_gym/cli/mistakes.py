"""Tells a user's mistake, which gets one line, from a fault of ours, which gets its traceback.

The exception's type cannot: NumPy and JAX raise `ValueError` too. Its origin can. Our checks are
`raise` statements in this package, and an accident comes out of any other statement.
"""

import dis
import traceback
from types import FrameType

from turbompc_gym.cli.user_code import user_source

CHECKS_RAISE = (ValueError, TypeError, OSError, ImportError, NotImplementedError)

Place = tuple[FrameType, int]  # a frame, and its line


def describe_mistake(error: BaseException) -> str | None:
    """What the user, or the machine, did wrong. None if the fault is ours."""
    places = list(traceback.walk_tb(error.__traceback__))
    message = str(error) or type(error).__name__
    if isinstance(error, OSError) and error.filename and error.strerror:
        message = f"{error.filename}: {error.strerror.lower()}"
    from_machine = isinstance(error, MemoryError) or (isinstance(error, OSError) and error.errno)
    if not from_machine and _is_our_accident(error, places):
        return None
    for frame, line in reversed(places):
        if source := user_source(frame):
            first_paragraph = message.strip().split("\n\n")[0]
            return f"{source}, line {line}: {type(error).__name__}: {first_paragraph}"
    return message if from_machine or isinstance(error, CHECKS_RAISE) else None


def _is_our_accident(error: BaseException, places: list[Place]) -> bool:
    """Whether the last code that `error` met, of the user's and ours, is ours and no check."""
    known = [frame for frame, _ in places if _is_ours(frame) or user_source(frame)]
    if not known or user_source(known[-1]):
        return False
    if not _is_check(*places[-1]):
        return True
    # A handler that adds words to an error does not make a check of an accident further down.
    cause = error.__cause__
    return cause is not None and _is_our_accident(
        cause, list(traceback.walk_tb(cause.__traceback__))[1:]
    )


def _is_ours(frame: FrameType) -> bool:
    return frame.f_globals.get("__name__", "").partition(".")[0] == "turbompc_gym"


def _is_check(frame: FrameType, line: int) -> bool:
    return _is_ours(frame) and any(
        step.opname == "RAISE_VARARGS" and step.positions and step.positions.lineno == line
        for step in dis.get_instructions(frame.f_code)
    )
