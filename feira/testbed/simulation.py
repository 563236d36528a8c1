"""Replays a period slot by slot, with the real agents and the real coordinator."""

import math
from collections import Counter
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from coordinator.intake import Trust
from coordinator.ledger import Ledger
from coordinator.market import Market
from coordinator.notes import Notes
from coordinator.registry import Dates
from coordinator.talk import Talk
from feira.testbed import utility
from feira.testbed.house import House, registers
from feira.testbed.journal import Journal
from feira.testbed.opening import Spread, Task, open_world
from feira.testbed.parties import Parties, make_agent
from feira.testbed.period import Period
from feira.testbed.worlds.world import World
from node.agent import Agent
from node.trading.peers import PeerTrader
from protocol.charter import Charter, Pace
from protocol.messages import Message, Orders, Refusal
from protocol.signing import Signer


class Homes:
    """The members whose keys this process holds. Every process of a run steps through the slots alike."""

    def __init__(
        self, period: Period, charter: Charter, signers: dict[str, Signer], world: World, task: Task
    ) -> None:
        self.period, self.world, self._charter = period, world, charter
        self.agents: dict[str, Agent] = {}
        self.houses: dict[str, House] = {}
        for member in period.community.members:
            if member.id in signers:
                made = make_agent(charter, signers[member.id], member, period, seed=task.seed)
                self.agents[member.id], self.houses[member.id] = made
        self._forecasts = {name: np.full((2, period.slots), np.nan) for name in self.agents if task.details}
        self._detailed = task.details
        self.slots_done = 0

    async def connect(self) -> None:
        for name, agent in self.agents.items():
            await self.world.add(name, agent)

    async def step(self) -> None:
        """Trade and deliver a slot. It is settled as the next begins, or at once if it is the last."""
        charter, period, world = self._charter, self.period, self.world
        slot = period.start + self.slots_done * charter.calendar.slot_seconds
        end = slot + charter.calendar.slot_seconds
        # Bidders plan a slot before it begins. Nodes that rebalance last saw it coming as their second step,
        # and the others plan it as it begins, without a look at their meters.
        auction, rebalancing = charter.mechanism == "auction", charter.pace.rebalance_seconds is not None
        if self._detailed and (auction or rebalancing):
            await world.run_until(slot)
            self._note_forecasts(0 if auction else 1)
        if end == period.end and auction:
            await world.run_until(slot + 1)
            self._end_auctions()
        for beat_end in range(slot + charter.beat_seconds, end + 1, charter.beat_seconds):
            await world.run_until(beat_end)
            if charter.mechanism == "p2p":
                own = [a.trader.residuals for a in self.agents.values() if isinstance(a.trader, PeerTrader)]
                self._peers_negotiated(slot, [one for part in await world.exchange(own) for one in part])
        if not (auction or rebalancing):
            self._note_forecasts(0)
        self.slots_done += 1
        if end == period.end:
            await world.run_until(end + charter.pace.grace_seconds + 1)
            await self._hand_in()

    def _note_forecasts(self, step: int) -> None:
        for name, forecasts in self._forecasts.items():
            if (plan := self.agents[name].household.plan) and step < len(plan.outlook.hours):
                forecasts[:, self.slots_done] = plan.outlook.load_kwh[step], plan.outlook.pv_kwh[step]

    async def _hand_in(self) -> None:
        """What the houses did goes to the process that scores the run, a house at a time."""
        names = list(self.agents)
        for index in range(math.ceil(len(self.period.community.members) / self.world.shares)):
            record = None
            if index < len(names):
                house = self.houses[names[index]]
                house.advance(self.period.end)
                record = (
                    names[index],
                    house.net,
                    house.stored,
                    house.energy,
                    self._forecasts.get(names[index]),
                )
            for given in filter(None, await self.world.exchange(record)):
                self._house_ran(*given)
        self._dropped(sum(map(Counter, await self.world.exchange(self.world.dropped)), Counter()))

    # These concern only the process that holds the coordinator.

    def _end_auctions(self) -> None: ...

    def _peers_negotiated(self, slot: int, histories: list[list[float]]) -> None: ...

    def _house_ran(
        self,
        name: str,
        net: ArrayLike,
        stored: ArrayLike,
        energy: dict[str, ArrayLike],
        forecasts: ArrayLike | None,
    ) -> None: ...

    def _dropped(self, counts: Counter[str]) -> None: ...


class _WatchedMarket(Market):
    """Tells the journal of the orders that it takes, which no ledger keeps."""

    journal: Journal

    def receive(self, message: Message, now: float) -> list[Message]:
        answers = super().receive(message, now)
        if isinstance(message, Orders) and not any(isinstance(answer, Refusal) for answer in answers):
            self.journal.ordered(message)
        return answers


class Simulation(Homes):
    """Made by `open_simulation`. Call `step` once for each slot; `market.status` may be read in between.

    With workers, `agents` is empty, and `houses` are filled in after the last step.
    """

    def __init__(self, period: Period, parties: Parties, ledger: Ledger, world: World, task: Task) -> None:
        super().__init__(period, parties.charter, parties.signers, world, task)
        self.parties, self.ledger = parties, ledger
        self.journal = Journal(period, detailed=task.details)
        nodeless = utility.nodeless_houses(period)
        self._files = {name: registers(house.net, period.beats) for name, house in nodeless.items()}
        self._filed = 0  # The slots that those have reached the ledger for.
        self.market, known = self.new_market(), self.houses | nodeless
        self.houses = {m.id: known.get(m.id) or House(m, period) for m in period.community.members}

    def new_market(self) -> Market:
        parties, journal = self.parties, self.journal
        market = _WatchedMarket(
            parties.charter,
            parties.coordinator,
            self.ledger,
            dates=Dates(nodeless=frozenset(filter(None, [*self._files, parties.charter.sharing.main_meter]))),
            # No fuse blows here, so a reading beyond the connection is true.
            trust=Trust(connection_margin=math.inf, signatures=self.world.is_closed),
            on_negotiated=journal.negotiated,
            on_settled=journal.settled,
        )
        market.journal = journal
        if utility.nobody_moves(self.period):  # As without nodes, the meters alone then give the price.
            market.host.talk = Talk(Notes(parties.charter.id), self.period.calendar.slot_seconds)
        for member in (member for member in self.period.community.members if not member.node):
            first, (load, pv) = self.period.history(member)
            known = max(len(load) - utility.LATE_DAYS * self.period.calendar.slots_per_day, 0)
            market.hindsight.recall(member.id, first, (load - pv)[:known])
        return market

    async def step(self) -> None:
        await super().step()
        if self.market.bookkeeper.error:
            raise self.market.bookkeeper.error
        self._take_files()
        if self.journal.detailed and self.slots_done == self.period.slots:
            for slot in self.ledger.settled_slots(self.period.start, self.period.end):
                state = self.ledger.state(slot)
                self.journal.agreed(slot, state.trades.values(), state.settlement())

    def _take_files(self) -> None:
        period, per_day = self.period, self.period.calendar.slots_per_day
        days = self.slots_done // per_day - utility.LATE_DAYS
        until = period.slots if self.slots_done == period.slots else max(days * per_day, 0)
        utility.book(period, self._files, range(self._filed, until), self.ledger, self.journal)
        self._filed = until
        if until == period.slots:
            main = utility.main_meter(period, (house.net for house in self.houses.values()))
            utility.book(period, main, range(until), self.ledger, self.journal)

    def _end_auctions(self) -> None:
        self.market.host.wake_at = math.inf  # No auction for a slot that will never be delivered.

    def _peers_negotiated(self, slot: int, histories: list[list[float]]) -> None:
        self.journal.peers_negotiated(slot, histories)

    def _house_ran(
        self,
        name: str,
        net: ArrayLike,
        stored: ArrayLike,
        energy: dict[str, ArrayLike],
        forecasts: ArrayLike | None,
    ) -> None:
        house = self.houses[name]
        house.net, house.stored = np.asarray(net), np.asarray(stored)
        house.energy = {device: np.asarray(kwh) for device, kwh in energy.items()}
        if forecasts is not None:
            self.journal.forecasts[name] = np.asarray(forecasts)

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
    details: bool = False,
    workers: Spread | None = None,
) -> AsyncIterator[Simulation]:
    pace = pace_for(period, rebalance)
    # The first auction is held before the first slot.
    lead = 3 * pace.auction_lead_seconds if period.community.rules.mechanism == "auction" else 0
    task = Task(command="simulate", pace=pace, now=period.start - lead, seed=seed, details=details)
    async with open_world(period, task, broker, workers) as (parties, world):
        ledger_path.parent.mkdir(parents=True, exist_ok=True)
        with Ledger.create(ledger_path, parties.charter, parties.coordinator, durable=False) as ledger:
            simulation = Simulation(period, parties, ledger, world, task)
            await world.add(None, simulation.market)
            await simulation.connect()
            yield simulation
