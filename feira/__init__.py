"""Neighbours trade electricity. This is the public API; see docs/api.md."""

from importlib import import_module
from typing import Any

# Names load on first use, so that a node never imports the coordinator's libraries.
_HOMES = {
    "InputError": "protocol.errors",
    "Community": "feira.testbed.community",
    "load_community": "feira.testbed.community_file",
    "simulate": "feira.testbed.runs",
    "clear": "feira.testbed.runs",
    "compare": "feira.testbed.comparing.comparison",
    "Workers": "feira.testbed.distributed.workers",
    "Result": "feira.testbed.result",
    "write_result": "feira.testbed.report.outputs",
    "comparison_summary": "feira.testbed.report.outputs",
    "write_comparison": "feira.testbed.report.outputs",
    "clear_orders": "feira.studies.auction.orders",
    "Strategy": "node.trading.strategies",
    "Situation": "node.trading.strategies",
    "Quote": "node.trading.strategies",
    "read_meter": "feira.files.meter",
    "MeterOptions": "feira.files.meter",
    "allocate": "feira.allocation",
    "write_allocation": "feira.allocation",
    "write_allocation_template": "feira.allocation",
    "solve_credits": "feira.studies.credits.study",
    "summarise_credits": "feira.studies.credits.outputs",
    "write_credits": "feira.studies.credits.report",
    "solve_equilibrium": "feira.studies.wholesale.study",
    "solve_expansion": "feira.studies.wholesale.study",
    "EquilibriumStudy": "feira.studies.wholesale.study",
    "ExpansionStudy": "feira.studies.wholesale.study",
    "write_study": "feira.studies.wholesale.study",
    "write_tariff": "feira.studies.wholesale.study",
}

__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'feira' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return __all__
