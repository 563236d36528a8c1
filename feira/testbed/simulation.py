"""Replays a period slot by slot, with the real agents and the real coordinator."""

import math
from collections import Counter
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from coordinator.ledger import Ledger
from coordinator.market import Market
from feira.testbed.house import House
from feira.testbed.journal import Journal
from feira.testbed.opening import Spread, Task, open_world
from feira.testbed.parties import Parties, make_agent
from feira.testbed.period import Period
from feira.testbed.world import World
from node.agent import Agent
from node.trading.peers import PeerTrader
from protocol.charter import Charter, Pace
from protocol.signing import Signer


class Homes:
    """The members whose keys this process holds. Every process of a run steps through the slots alike."""

    def __init__(
        self, period: Period, charter: Charter, signers: dict[str, Signer], world: World, seed: int
    ) -> None:
        self.period, self.world, self._charter = period, world, charter
        self.agents: dict[str, Agent] = {}
        self.houses: dict[str, House] = {}
        for member in period.community.members:
            if member.id in signers:
                made = make_agent(charter, signers[member.id], member, period, seed=seed)
                self.agents[member.id], self.houses[member.id] = made
        self.slots_done = 0

    async def connect(self) -> None:
        for name, agent in self.agents.items():
            await self.world.add(name, agent)

    async def step(self) -> None:
        """Trade and deliver a slot. It is settled as the next begins, or at once if it is the last."""
        charter, period, world = self._charter, self.period, self.world
        slot = period.start + self.slots_done * charter.calendar.slot_seconds
        end = slot + charter.calendar.slot_seconds
        if end == period.end and charter.mechanism == "auction":
            await world.run_until(slot + 1)
            self._end_auctions()
        for beat_end in range(slot + charter.beat_seconds, end + 1, charter.beat_seconds):
            await world.run_until(beat_end)
            if charter.mechanism == "p2p":
                own = [a.trader.residuals for a in self.agents.values() if isinstance(a.trader, PeerTrader)]
                self._peers_negotiated(slot, [one for part in await world.exchange(own) for one in part])
        self.slots_done += 1
        if end == period.end:
            await world.run_until(end + charter.pace.grace_seconds + 1)
            await self._hand_in()

    async def _hand_in(self) -> None:
        """What the houses did goes to the process that scores the run, a house at a time."""
        names = list(self.agents)
        for index in range(math.ceil(len(self.period.community.members) / self.world.shares)):
            record = None
            if index < len(names):
                house = self.houses[names[index]]
                house.advance(self.period.end)
                record = names[index], house.net, house.stored, house.energy
            for given in filter(None, await self.world.exchange(record)):
                self._house_ran(*given)
        self._dropped(sum(map(Counter, await self.world.exchange(self.world.dropped)), Counter()))

    # These concern only the process that holds the coordinator.

    def _end_auctions(self) -> None: ...

    def _peers_negotiated(self, slot: int, histories: list[list[float]]) -> None: ...

    def _house_ran(
        self, name: str, net: ArrayLike, stored: ArrayLike, energy: dict[str, ArrayLike]
    ) -> None: ...

    def _dropped(self, counts: Counter[str]) -> None: ...


class Simulation(Homes):
    """Made by `open_simulation`. Call `step` once for each slot; `market.status` may be read in between.

    With workers, `agents` is empty, and `houses` are filled in after the last step.
    """

    def __init__(self, period: Period, parties: Parties, ledger: Ledger, world: World, seed: int) -> None:
        super().__init__(period, parties.charter, parties.signers, world, seed)
        self.parties, self.ledger = parties, ledger
        self.journal = Journal(period)
        self.market = self.new_market()
        self.houses = {m.id: self.houses.get(m.id) or House(m, period) for m in period.community.members}

    def new_market(self) -> Market:
        parties, journal = self.parties, self.journal
        return Market(
            parties.charter,
            parties.coordinator,
            self.ledger,
            on_negotiated=journal.negotiated,
            on_settled=journal.settled,
        )

    async def step(self) -> None:
        await super().step()
        if self.market.bookkeeper.error:
            raise self.market.bookkeeper.error

    def _end_auctions(self) -> None:
        self.market.host.wake_at = math.inf  # No auction for a slot that will never be delivered.

    def _peers_negotiated(self, slot: int, histories: list[list[float]]) -> None:
        self.journal.peers_negotiated(slot, histories)

    def _house_ran(self, name: str, net: ArrayLike, stored: ArrayLike, energy: dict[str, ArrayLike]) -> None:
        house = self.houses[name]
        house.net, house.stored = np.asarray(net), np.asarray(stored)
        house.energy = {device: np.asarray(kwh) for device, kwh in energy.items()}

    def _dropped(self, counts: Counter[str]) -> None:
        self.journal.dropped = counts


def pace_for(period: Period, rebalance: bool) -> Pace:
    return Pace(rebalance_seconds=period.interval_seconds if rebalance else None)


@asynccontextmanager
async def open_simulation(
    period: Period,
    ledger_path: Path,
    *,
    broker: str = "embedded",
    rebalance: bool = True,
    seed: int = 0,
    workers: Spread | None = None,
) -> AsyncIterator[Simulation]:
    pace = pace_for(period, rebalance)
    # The first auction is held before the first slot.
    lead = 3 * pace.auction_lead_seconds if period.community.rules.mechanism == "auction" else 0
    task = Task(command="simulate", pace=pace, now=period.start - lead, seed=seed)
    async with open_world(period, task, broker, workers) as (parties, world):
        ledger_path.parent.mkdir(parents=True, exist_ok=True)
        with Ledger.create(ledger_path, parties.charter, parties.coordinator) as ledger:
            simulation = Simulation(period, parties, ledger, world, seed)
            await world.add(None, simulation.market)
            await simulation.connect()
            yield simulation
