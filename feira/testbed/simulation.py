"""Replays a period slot by slot, with the real agents and the real coordinator."""

import math
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from pathlib import Path

from coordinator.ledger import Ledger
from coordinator.market import Market
from feira.testbed.cast import Cast, make_agent, make_cast
from feira.testbed.house import House
from feira.testbed.journal import Journal
from feira.testbed.period import Period
from feira.testbed.world import World, open_broker
from node.agent import Agent
from protocol.charter import Pace


class Simulation:
    """Made by `open_simulation`. Call `step` once for each slot; `market.status` may be read in between."""

    def __init__(self, period: Period, cast: Cast, ledger: Ledger, world: World, seed: int) -> None:
        self.period, self.cast, self.ledger, self.world = period, cast, ledger, world
        self.journal = Journal(period)
        self.market = self.new_market()
        self.agents: dict[str, Agent] = {}
        self.houses: dict[str, House] = {}
        for member in period.community.members:
            made = make_agent(cast.charter, cast.signers[member.id], member, period, seed=seed)
            self.agents[member.id], self.houses[member.id] = made
        self.slots_done = 0

    def new_market(self) -> Market:
        cast, journal = self.cast, self.journal
        return Market(
            cast.charter,
            cast.coordinator,
            self.ledger,
            on_negotiated=journal.negotiated,
            on_settled=journal.settled,
        )

    async def step(self) -> None:
        """Trade and deliver a slot. It is settled as the next begins, or at once if it is the last."""
        charter, period = self.cast.charter, self.period
        slot = period.start + self.slots_done * charter.calendar.slot_seconds
        end = slot + charter.calendar.slot_seconds
        if end == period.end and charter.mechanism == "auction":
            await self.world.run_until(slot + 1)
            self.market.floor.wake_at = math.inf  # No auction for a slot that will never be delivered.
        for beat_end in range(slot + charter.beat_seconds, end + 1, charter.beat_seconds):
            await self.world.run_until(beat_end)
            if charter.mechanism == "p2p":
                self.journal.peers_negotiated(slot, self.agents.values())
        self.slots_done += 1
        if end == period.end:
            await self.world.run_until(end + charter.pace.grace_seconds + 1)
            for house in self.houses.values():
                house.advance(end)
            self.journal.dropped = self.world.dropped
        if self.market.desk.error:
            raise self.market.desk.error


def pace_for(period: Period, rebalance: bool) -> Pace:
    return Pace(rebalance_seconds=period.interval_seconds if rebalance else None)


@asynccontextmanager
async def open_simulation(
    period: Period, ledger_path: Path, *, broker: str = "embedded", rebalance: bool = True, seed: int = 0
) -> AsyncIterator[Simulation]:
    cast = make_cast(period.community, pace_for(period, rebalance))
    charter = cast.charter
    # The first auction is held before the first slot.
    lead = 3 * charter.pace.auction_lead_seconds if charter.mechanism == "auction" else 0
    async with open_broker(broker, len(charter.members) + 1) as connect:
        world = World(connect, period.start - lead)
        try:
            # A broker that is not there is found before any file is made.
            async with connect([]):
                pass
            ledger_path.parent.mkdir(parents=True, exist_ok=True)
            with Ledger.create(ledger_path, charter, cast.coordinator) as ledger:
                simulation = Simulation(period, cast, ledger, world, seed)
                await world.add(None, simulation.market)
                for name, agent in simulation.agents.items():
                    await world.add(name, agent)
                yield simulation
        finally:
            await world.close()
