"""Warns of an attribute that is set after compiled code has taken its value."""

import sys
import warnings
from collections.abc import Iterable
from types import FrameType

_SETTLED = "_settled_attributes"
_CALLERS = tuple(f"turbompc_gym.{layer}" for layer in ("solver", "envs", "policies", "train"))


class WarnsWhenLate:
    """Setting an attribute that `settle` has named gives a warning, which ends in `_instead`."""

    _instead = "make a new one"

    def __setattr__(self, name: str, value: object) -> None:
        if name in vars(self).get(_SETTLED, ()) and not _called_by_us(sys._getframe(1)):
            warnings.warn(
                f"{type(self).__name__}.{name} is set too late to change what is already built "
                f"or compiled: {self._instead}",
                stacklevel=2,
            )
        super().__setattr__(name, value)


def settle(holder: object, names: Iterable[str]) -> None:
    public = {name for name in names if not name.startswith("_")}
    vars(holder)[_SETTLED] = public.union(vars(holder).get(_SETTLED, ()))


def _called_by_us(frame: FrameType | None) -> bool:
    """What a task's own code sets while it is traced, stepped or drawn is its own affair."""
    while frame is not None:
        if frame.f_globals.get("__name__", "").startswith(_CALLERS):
            return True
        frame = frame.f_back
    return False
