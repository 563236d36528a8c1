"""Neighbours trade electricity. This is the public API; see docs/api.md."""

from importlib import import_module
from typing import Any

# Names load on first use, so that a node never imports the coordinator's libraries.
_HOMES = {
    "InputError": "protocol.errors",
    "Community": "feira.community",
    "load_community": "feira.files.community",
    "simulate": "feira.testbed.runs",
    "clear": "feira.testbed.runs",
    "compare": "feira.testbed.comparison",
    "Workers": "feira.testbed.workers",
    "Result": "feira.testbed.result",
    "write_result": "feira.files.results",
    "write_comparison": "feira.files.results",
    "clear_orders": "feira.files.orders",
    "Strategy": "node.strategies",
    "Situation": "node.strategies",
    "Quote": "node.strategies",
    "read_meter": "feira.files.meter",
    "MeterOptions": "feira.files.meter",
    "allocate": "feira.allocation",
    "write_allocation": "feira.allocation",
    "write_allocation_template": "feira.allocation",
    "solve_equilibrium": "feira.equilibrium",
    "solve_expansion": "feira.equilibrium",
    "EquilibriumStudy": "feira.equilibrium",
    "ExpansionStudy": "feira.equilibrium",
    "write_study": "feira.equilibrium",
    "write_tariff": "feira.equilibrium",
}

__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'feira' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return __all__
