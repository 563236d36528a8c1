"""The wholesale contract market's data: scenarios, agents and rules. Average MW, and money per MWh."""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from coordinator.upstream.contracts.programme import Floats
from coordinator.upstream.contracts.risk import Attitude
from protocol.errors import InputError

Kind = Literal["generator", "distributor", "captive", "migrating", "free"]


@dataclass(frozen=True)
class Agent:
    name: str
    kind: Kind
    lambda_: float
    power_mw: Floats
    """A generator's output by scenario and period; a consumer's demand by period; zeros for a distributor."""
    guarantee_mw: float = np.inf
    running_cost: float = 0.0
    may_migrate: bool = True
    """Whether a migrating consumer may leave the distributor, or a free one return to it."""


class GuaranteeShortfall(InputError):
    """Under the cap, the generators may not sell as much as the obligation makes the buyers buy."""


@dataclass(frozen=True)
class Market:
    spot: Floats
    """By scenario and period."""
    probabilities: Floats
    hours: Floats
    agents: tuple[Agent, ...]
    alpha: float = 0.95
    discount_rate: float = 0.0
    """Per period."""
    cap: bool = False
    obligation: bool = False

    @cached_property
    def weights(self) -> Floats:
        return self.hours / (1 + self.discount_rate) ** np.arange(1.0, len(self.hours) + 1)

    @cached_property
    def horizon(self) -> float:
        """The discounted hours."""
        return float(self.weights.sum())

    @cached_property
    def shares(self) -> Floats:
        """Each period's part in the discounted hours."""
        return self.weights / self.horizon

    @cached_property
    def mean_spot(self) -> float:
        return float(self.probabilities @ self.spot @ self.shares)

    @cached_property
    def size_mw(self) -> float:
        """A typical quantity, against which tolerances are set."""
        return sum(float(np.abs(agent.power_mw).mean()) for agent in self.agents) or 1.0

    @cached_property
    def distributor(self) -> Agent | None:
        return next(iter(self.of_kind("distributor")), None)

    def of_kind(self, *kinds: Kind) -> list[Agent]:
        return [agent for agent in self.agents if agent.kind in kinds]

    def moves(self, agent: Agent) -> bool:
        """Whether this agent chooses between the regulated and the free market."""
        return agent.kind in ("migrating", "free") and agent.may_migrate and self.distributor is not None

    def is_captive(self, agent: Agent) -> bool:
        return agent.kind == "captive" or (agent.kind == "migrating" and not agent.may_migrate)

    def attitude(self, agent: Agent) -> Attitude:
        return Attitude(agent.lambda_, self.alpha, self.probabilities)

    def average(self, power_mw: Floats) -> float:
        return float(self.hours @ power_mw / self.hours.sum())

    def require_guarantee(self, needed_mw: float) -> None:
        offered_mw = sum(agent.guarantee_mw for agent in self.of_kind("generator"))
        if self.cap and self.obligation and needed_mw - offered_mw > 1e-11 * self.size_mw:
            raise GuaranteeShortfall(
                f"the guarantees fall {needed_mw - offered_mw:,.6g} MW short of the obligation: "
                f"buyers must contract {needed_mw:,.9g} MW and generators may sell {offered_mw:,.9g} MW",
                remedy="Add that much guarantee, or turn off cap or obligation.",
            )
