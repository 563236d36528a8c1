"""Bidding strategies for the auction. Other packages add theirs under the entry point `feira.strategies`."""

from importlib.metadata import entry_points

from node.trading.strategies.bands import Bands
from node.trading.strategies.passive import Passive
from node.trading.strategies.strategy import Quote, Situation, Strategy
from node.trading.strategies.value import Value

__all__ = ["Quote", "Situation", "Strategy", "known_strategy", "strategy_class"]

BUILT_IN: dict[str, type[Strategy]] = {"value": Value, "bands": Bands, "passive": Passive}


def strategy_class(name: str) -> type[Strategy]:
    if name in BUILT_IN:
        return BUILT_IN[name]
    added = entry_points(group="feira.strategies")
    if name not in added.names:
        raise ValueError(
            f"there is no strategy {name!r}; choose from {', '.join([*BUILT_IN, *sorted(added.names)])}"
        )
    try:
        found = added[name].load()
    except Exception as error:
        raise ValueError(f"the strategy {name!r} failed to load: {error!r}") from error
    if not (isinstance(found, type) and issubclass(found, Strategy)):
        raise ValueError(f"the strategy {name!r} is not a subclass of feira.Strategy")
    return found


def known_strategy(name: str) -> str:
    strategy_class(name)
    return name
