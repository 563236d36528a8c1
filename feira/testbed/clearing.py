"""One negotiation over a whole period, on known data. The plan is then run, and settled like any other."""

import math
from dataclasses import dataclass

import numpy as np

from coordinator.negotiation import Negotiation, contracts
from coordinator.settlement import Terms, settle
from feira.testbed.cast import Cast, make_agent, make_cast
from feira.testbed.house import House
from feira.testbed.journal import Journal
from feira.testbed.period import Period
from feira.testbed.world import Loss, World, open_broker
from node.agent import Agent
from node.devices import Outlook
from node.peers import PeerTrader
from protocol.amounts import to_micro
from protocol.charter import MAX_STEPS, Charter, Pace
from protocol.errors import InputError
from protocol.evidence import Reading, Trade
from protocol.model import Vector
from protocol.planning import planning_prices

ROUNDS = {"community": 50, "p2p": 200}
TOLERANCE = {"community": 1e-5, "p2p": 1e-4}


@dataclass
class Agreement:
    """What a negotiation, or the central planner, settled on."""

    charter: Charter
    schedules: dict[str, dict[str, Vector]]  # By member and device.
    price: Vector | None
    trades: dict[int, list[Trade]]  # By slot.


class Foresight:
    """Stands in for the forecaster, with the data themselves."""

    def __init__(self, data: Vector) -> None:
        self._data = data

    def predict(self, slot: int, steps: int, seen: Vector | None) -> Vector:
        return self._data.copy()


class Chair:
    """A coordinator that holds one negotiation and keeps no books."""

    def __init__(self, cast: Cast, journal: Journal) -> None:
        self.charter, self.signer = cast.charter, cast.coordinator
        self.floor = Negotiation(cast.charter, lambda slot, trades: False, journal.negotiated)
        self.tick, self.receive = self.floor.tick, self.floor.receive

    @property
    def wake_at(self) -> float:
        return self.floor.wake_at

    def note_drop(self, sender: str | None, reason: str, now: float) -> None:
        pass


def cast_for(period: Period, max_rounds: int | None = None) -> Cast:
    if period.slots > MAX_STEPS:
        cause = f"the period has {period.slots:,} slots, and one negotiation takes at most {MAX_STEPS:,}"
        raise InputError(cause, remedy="Shorten it with --hours.")
    mechanism = period.community.rules.mechanism
    rounds = max_rounds or ROUNDS[mechanism]
    pace = Pace(
        rebalance_seconds=None,
        steps=period.slots,
        max_rounds=rounds,
        tolerance=TOLERANCE[mechanism],
        tilt_per_hour=0.0,  # With the future known, no optimum is better than another.
        round_seconds=40.0 / (rounds + 1),
    )
    return make_cast(period.community, pace)


async def negotiate(
    period: Period, journal: Journal, broker: str, *, max_rounds: int | None = None, lose: Loss | None = None
) -> Agreement:
    cast = cast_for(period, max_rounds)
    charter, agents = cast.charter, {}
    for member in period.community.members:
        agents[member.id], house = make_agent(charter, cast.signers[member.id], member, period)
        agents[member.id].household.forecaster = Foresight(house.data)
    chair = Chair(cast, journal)
    async with open_broker(broker, len(agents) + 1) as connect:
        world = World(connect, period.start)
        world.lose = lose
        try:
            if charter.mechanism == "community":
                await world.add(None, chair)
            for name, agent in agents.items():
                await world.add(name, agent)
            await world.run_until(
                period.start + charter.pace.negotiation_seconds + charter.pace.round_seconds
            )
            journal.dropped = world.dropped
        finally:
            await world.close()
    plans = {name: agent.household.plan for name, agent in agents.items()}
    schedules = {name: plan.energy for name, plan in plans.items() if plan}
    if charter.mechanism == "p2p":
        journal.peers_negotiated(period.start, agents.values())
        return Agreement(charter, schedules, None, _peer_trades(period, agents))
    assert chair.floor.prospect
    return Agreement(charter, schedules, chair.floor.prospect.price, {})


def decide_centrally(period: Period) -> Agreement:
    from feira.testbed.central import plan_centrally

    community, charter = period.community, cast_for(period).charter
    optimum = plan_centrally(period, community.members, grid=community.rules.grid, runnable=True)
    return Agreement(charter, optimum.schedules, optimum.price, {})


def deliver(period: Period, journal: Journal, agreement: Agreement) -> dict[str, House]:
    """Run the schedules through simulated houses, and settle each slot on their meters."""
    charter, step = agreement.charter, period.calendar.slot_seconds
    houses = {member.id: House(member, period) for member in period.community.members}
    for member in period.community.members:
        house, schedules, whole = houses[member.id], agreement.schedules[member.id], period.outlook(member)
        devices = [
            d
            for d in member.preferences.devices
            if d.name in schedules and (d.name != "solar" or schedules[d.name].any())
        ]
        for index, slot in enumerate(range(period.start, period.end, step) if devices else ()):
            now = slice(index, index + 1)
            one = Outlook(whole.hours[now], whole.load_kwh[now], whole.pv_kwh[now])
            wanted = {
                device.name: device.setpoint(float(schedules[device.name][index]), one) for device in devices
            }
            house.steer({name: kw for name, kw in wanted.items() if kw is not None}, slot, slot + step)
    metered = {name: house.finished(period.end) for name, house in houses.items()}

    if agreement.price is not None:
        prices = planning_prices(charter, period.start)
        journal.scarcity = agreement.price - np.clip(agreement.price, prices.sell, prices.buy)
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
        journal.settled(slot, settle(terms, readings, trades))
    return houses


def _peer_trades(period: Period, agents: dict[str, Agent]) -> dict[int, list[Trade]]:
    """What each pair would sign for in each slot."""
    traders = {name: agent.trader for name, agent in agents.items() if isinstance(agent.trader, PeerTrader)}
    trades: dict[int, list[Trade]] = {}
    for index, slot in enumerate(range(period.start, period.end, period.calendar.slot_seconds)):
        positions = {name: trader.positions(index) for name, trader in traders.items()}
        terms, trades[slot] = Terms.of(next(iter(agents.values())).charter, slot, None), []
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
