"""Neighbours trade electricity. This is the public API; see docs/api.md."""

from importlib import import_module
from typing import Any

# Names load on first use, so that a node never imports the coordinator's libraries.
_HOMES = {
    "InputError": "protocol.errors",
}

__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'feira' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return __all__
