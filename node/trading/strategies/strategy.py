"""The interface of a bidding strategy."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from datetime import datetime
from typing import Literal, NamedTuple

from node.planning.forecast import Forecaster, MeanForecaster
from node.planning.history import History
from node.planning.plan import Plan
from protocol.messages import Clearing


class Quote(NamedTuple):
    """An order, in kWh and in the currency per kWh."""

    side: Literal["buy", "sell"]
    energy_kwh: float
    price: float


@dataclass(frozen=True)
class Situation:
    """A slot, as a bidder sees it."""

    slot: int
    time: datetime  # The slot's start, in the community's time zone.
    buy: float  # The most that a neighbour's kWh is worth paying: the utility's price less the local fee.
    sell: float
    draw: float  # Uniform in [0, 1), and the same for one seed, member and slot.
    plan: Plan  # The devices that the node controls, their state, and the forecast.

    @property
    def net_kwh(self) -> float:
        """The slot's expected load less solar, with no device running."""
        return float(self.plan.base[0])


class Strategy(ABC):
    """One instance serves one member for as long as its node runs."""

    def __init__(self, history: History) -> None:
        self.history = history
        self.forecaster: Forecaster = MeanForecaster(history)

    @abstractmethod
    def quotes(self, situation: Situation) -> list[Quote]:
        """The orders for a slot that is about to begin."""

    def observe(self, clearing: Clearing, buy: float, sell: float) -> None:  # noqa: B027 (optional hook)
        """Learn from an auction's public result."""

    def deliver(self, situation: Situation, traded_kwh: float) -> bool:
        """During the slot, put in `situation.plan` what to do about the energy bought (negative: sold).

        Returns False, as it does here, to leave the devices serving their own home.
        """
        return False
