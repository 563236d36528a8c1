"""One negotiation over a whole period, on known data. The plan is then run, and settled like any other."""

import math
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from coordinator.negotiation import Negotiation, contracts
from coordinator.settlement.slot import settle
from coordinator.settlement.terms import Terms
from feira.testbed import utility
from feira.testbed.house import House
from feira.testbed.journal import Journal
from feira.testbed.opening import Spread, Task, open_world
from feira.testbed.parties import Parties, make_agent, make_parties
from feira.testbed.period import Period
from feira.testbed.worlds.world import Loss, World
from node.agent import Agent
from node.devices import Outlook
from node.devices.device import Demand
from node.devices.reservoir import Habit
from node.trading.deals import Positions
from node.trading.peers import PeerTrader
from protocol.amounts import to_micro
from protocol.charter import MAX_STEPS, Charter, Pace
from protocol.errors import InputError
from protocol.evidence import Reading, Trade
from protocol.model import Vector
from protocol.planning import planning_prices
from protocol.signing import Signer

ROUNDS = {"community": 50, "p2p": 200}
TOLERANCE = 1e-5


@dataclass
class Agreement:
    """What a negotiation, or the central planner, settled on."""

    charter: Charter
    schedules: dict[str, dict[str, Vector]]  # By member and device.
    price: Vector | None
    trades: dict[int, list[Trade]]  # By slot.


class Outcome(NamedTuple):
    """Where a negotiation left one member. The last two are for p2p."""

    energy: dict[str, Vector]
    residuals: list[float]
    positions: list[Positions]  # By slot.


class Foresight:
    """Stands in for the forecaster, with the data themselves."""

    def __init__(self, data: Vector) -> None:
        self._data = data

    def predict(self, slot: int, steps: int, seen: Vector | None) -> Vector:
        return self._data.copy()


class Foreseen(Habit):
    def __init__(self, demand: Demand) -> None:
        self._demand = demand

    def expect(self, use: object, stored_kwh: float, edges: Vector, buy: Vector | None = None) -> Demand:
        return self._demand


@dataclass
class Known:
    """Stands in for the coordinator's forecasts, with the data themselves."""

    nets: dict[str, Vector]

    def expect(self, members: Iterable[str], slot: int, steps: int) -> dict[str, Vector]:
        return {member: np.outer([1, 0], self.nets[member]) for member in members}

    def peak_kwh(self, slot: int) -> None:
        return None


class Chair:
    """A coordinator that holds one negotiation and keeps no books."""

    def __init__(self, period: Period, parties: Parties, journal: Journal) -> None:
        self.charter, self.signer = parties.charter, parties.coordinator
        known = Known({name: house.net for name, house in utility.nodeless_houses(period).items()})
        self.host = Negotiation(
            parties.charter,
            lambda slot, trades: False,
            journal.negotiated,
            hindsight=known,
            members=lambda slot: known.nets,
        )
        self.tick, self.receive = self.host.tick, self.host.receive

    @property
    def wake_at(self) -> float:
        return self.host.wake_at

    def note_drop(self, sender: str | None, reason: str, now: float) -> None:
        pass


def parties_for(period: Period, max_rounds: int | None = None) -> Parties:
    return make_parties(period.community, _pace_for(period, max_rounds))


def _pace_for(period: Period, max_rounds: int | None) -> Pace:
    if period.slots > MAX_STEPS:
        cause = f"the period has {period.slots:,} slots, and one negotiation takes at most {MAX_STEPS:,}"
        raise InputError(cause, remedy="Shorten it with --hours.")
    mechanism = period.community.rules.mechanism
    rounds = max_rounds or ROUNDS[mechanism]
    return Pace(
        rebalance_seconds=None,
        steps=period.slots,
        max_rounds=rounds,
        tolerance=TOLERANCE,
        tilt_per_hour=0.0,  # With the future known, no optimum is better than another.
        round_seconds=40.0 / (rounds + 1),
    )


async def negotiate(
    period: Period,
    journal: Journal,
    broker: str,
    *,
    max_rounds: int | None = None,
    lose: Loss | None = None,
    workers: Spread | None = None,
) -> Agreement:
    if period.community.rules.sharing.peak_charge:
        cause = "one negotiation cannot plan for a peak_charge"
        raise InputError(cause, remedy="Use simulate, or --mechanism central.")
    task = Task(command="clear", pace=_pace_for(period, max_rounds), now=period.start)
    async with open_world(period, task, broker, workers) as (parties, world):
        charter, chair, world.lose = parties.charter, Chair(period, parties, journal), lose
        if charter.mechanism == "community":
            await world.add(None, chair)
        outcomes, journal.dropped = await negotiate_share(period, charter, parties.signers, world)
    schedules = {
        name: {device: np.asarray(kwh) for device, kwh in outcome.energy.items()}
        for name, outcome in outcomes.items()
    }
    if charter.mechanism == "p2p":
        journal.peers_negotiated(period.start, [outcome.residuals for outcome in outcomes.values()])
        return Agreement(charter, schedules, None, _peer_trades(period, charter, outcomes))
    assert chair.host.prospect
    return Agreement(charter, schedules, chair.host.prospect.price, {})


async def negotiate_share(
    period: Period, charter: Charter, signers: dict[str, Signer], world: World
) -> tuple[dict[str, Outcome], Counter[str]]:
    """Run the members whose keys we hold. Returns every member's outcome, and all dropped messages."""
    members, agents = period.community.with_nodes, {}
    for member in (member for member in members if member.id in signers):
        agents[member.id], house = make_agent(charter, signers[member.id], member, period)
        household = agents[member.id].household
        household.forecaster, household.sky = Foresight(house.data), None
        household.habits = {name: Foreseen(course.demand) for name, course in period.courses(member).items()}
        await world.add(member.id, agents[member.id])
    await world.run_until(period.start + charter.pace.negotiation_seconds + charter.pace.round_seconds)
    own = {name: _outcome(agent, period.slots) for name, agent in agents.items()}
    given = {name: outcome for part in await world.exchange(own) for name, outcome in part.items()}
    dropped: Counter[str] = sum(map(Counter, await world.exchange(world.dropped)), Counter())
    return {member.id: Outcome(*given[member.id]) for member in members}, dropped


def _outcome(agent: Agent, slots: int) -> Outcome:
    plan, trader = agent.household.plan, agent.trader
    energy = plan.energy if plan else {}
    if isinstance(trader, PeerTrader):
        return Outcome(energy, trader.residuals, [trader.positions(index) for index in range(slots)])
    return Outcome(energy, [], [])


def decide_centrally(period: Period) -> Agreement:
    from feira.testbed.central import plan_centrally

    community, charter = period.community, parties_for(period).charter
    optimum = plan_centrally(period, community.members, grid=community.rules.grid, runnable=True)
    return Agreement(charter, optimum.schedules, optimum.price, {})


def deliver(period: Period, journal: Journal, agreement: Agreement) -> dict[str, House]:
    """Run the schedules through simulated houses, and settle each slot on their meters."""
    charter, step = agreement.charter, period.calendar.slot_seconds
    houses = {member.id: House(member, period) for member in period.community.members}
    for member in period.community.with_nodes:
        house, schedules, whole = houses[member.id], agreement.schedules[member.id], period.outlook(member)
        devices = [
            d
            for d in member.preferences.devices
            if d.name in schedules and (not d.curtails or schedules[d.name].any())
        ]
        for index, slot in enumerate(range(period.start, period.end, step) if devices else ()):
            now = slice(index, index + 1)
            one = Outlook(whole.hours[now], whole.load_kwh[now], whole.pv_kwh[now])
            wanted = {
                device.name: device.setpoint(float(schedules[device.name][index]), one) for device in devices
            }
            house.steer({name: kw for name, kw in wanted.items() if kw is not None}, slot, slot + step)
    metered = {name: house.finished(period.end) for name, house in houses.items()}

    main = utility.main_meter(period, (house.net for house in houses.values()))
    if agreement.price is not None and not charter.special:
        journal.scarcity = planning_prices(charter, period.start).scarcity(agreement.price)
    journal.slot_rounds[:] = max(journal.rounds, default=0)
    for index, slot in enumerate(range(period.start, period.end, step)):
        terms, trades = Terms.of(charter, slot, None), agreement.trades.get(slot, [])
        if agreement.price is not None:
            price = terms.hold(to_micro(agreement.price[index]))
            terms = Terms.of(charter, slot, price)
            if charter.settlement == "contract":
                trades = contracts(
                    charter, slot, {name: house.net[index] for name, house in houses.items()}, price
                )
        readings = [
            Reading(member=name, slot=slot, import_wh=own[index].import_wh, export_wh=own[index].export_wh)
            for name, own in metered.items()
        ]
        settlement = settle(terms, readings + utility.readings(period, main, index), trades)
        journal.settled(slot, settlement)
        journal.agreed(slot, trades, settlement)
    return houses


def _peer_trades(period: Period, charter: Charter, outcomes: dict[str, Outcome]) -> dict[int, list[Trade]]:
    """What each pair would sign for in each slot."""
    trades: dict[int, list[Trade]] = {}
    for index, slot in enumerate(range(period.start, period.end, period.calendar.slot_seconds)):
        positions = {name: outcome.positions[index] for name, outcome in outcomes.items()}
        terms, trades[slot] = Terms.of(charter, slot, None), []
        for seller, own in positions.items() if terms.sell <= terms.buy - terms.fee else ():
            for buyer, (kwh, price) in own.items():
                wh = math.floor(min(-kwh, positions[buyer].get(seller, (0.0, 0.0))[0]) * 1000)
                if wh > 0:
                    trades[slot].append(
                        Trade(
                            slot=slot,
                            seller=seller,
                            buyer=buyer,
                            energy_wh=wh,
                            price=terms.hold(to_micro(price)),
                        )
                    )
    return trades
