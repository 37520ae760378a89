"""Faces for other libraries. Each module imports its library, so none is loaded by default."""

from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def needs_extra(extra: str) -> Iterator[None]:
    """Says what to install when an import inside the block finds no module.

    Args:
        extra: The package's extra that brings the module.

    Returns:
        A context manager.

    Example:
        >>> from turbompc_gym.integrations import needs_extra
        >>> with needs_extra("brax"):
        ...     import absent
        Traceback (most recent call last):
        ModuleNotFoundError: No module named 'absent': pip install 'turbompc-gym[brax]'
    """
    try:
        yield
    except ModuleNotFoundError as error:
        message = f"{error}: pip install 'turbompc-gym[{extra}]'"
        raise ModuleNotFoundError(message, name=error.name) from error
