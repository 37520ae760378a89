"""Writes a controller as C++ that needs no Python."""

from turbompc_gym.exporting.folder import export

__all__ = ["export"]
