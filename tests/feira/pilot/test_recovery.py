"""Real nodes and a real coordinator, with either put back from a backup, or away for a day."""

import shutil
from collections import deque

import pytest

from coordinator.ledger import verify
from node.agent import Agent
from node.hardware.live import LiveHome
from node.hardware.meters.base import Sample
from node.hardware.settings import Hardware
from node.store import Store
from node.trading.preferences import Preferences
from protocol.charter import Pace
from protocol.errors import Dropped
from protocol.messages import Filing, FromMember, Proof, ToMember
from tests.coordinator.office import Office
from tests.node.hardware.stand_ins import SetClock
from tests.parties import HOUR, START, signer

STEP = 600
SUN = range(9, 15)


def power_kw(member, now):
    hour = (now - START) // HOUR % 24
    return {"pv": -5.0 if hour in SUN else 0.0, "ana": 1.0 + hour % 3, "bia": 1.0}[member]


class Lane(Office):
    def __init__(self, folder):
        super().__init__(folder, pace=Pace(steps=4, rebalance_seconds=HOUR, max_rounds=2))
        self.registers = {member: {"import": 100.0, "export": 100.0} for member in self.charter.roster}
        self.agents, self.stores = {}, {}
        for member in self.registers:
            self.boot(member)

    def state(self, member):
        return self.path.with_name(f"{member}.db")

    def boot(self, member):
        store = self.stores[member] = Store(self.state(member))
        store._db.execute("PRAGMA synchronous = OFF")
        hardware = Hardware(meter={"kind": "dsmr", "device": "/dev/null", "stale_seconds": 2 * STEP})
        home = LiveHome(hardware, Preferences(), self.charter.calendar, SetClock(), snapshot=store.meter())
        store.meter_state = home.snapshot
        self.agents[member] = Agent(self.charter, member, signer(member), Preferences(), home, store=store)

    def shut_down(self, member):
        self.agents.pop(member).outbox.save()
        self.stores.pop(member).close()

    def live(self, hours):
        for _ in range(hours * HOUR // STEP):
            messages = deque()
            for member, agent in self.agents.items():
                agent.household.home.take_grid(
                    Sample(self.now, power_kw(member, self.now), dict(self.registers[member]))
                )
            for party in (*self.agents.values(), self.market):
                messages += party.tick(self.now) if self.now >= party.wake_at else []
            self.deliver(messages)
            for member, registers in self.registers.items():
                kw = power_kw(member, self.now)
                registers["import" if kw > 0 else "export"] += abs(kw) * STEP / HOUR
            self.now += STEP

    def deliver(self, messages):
        while messages:
            message = messages.popleft()
            parties = [
                a for m, a in self.agents.items() if not isinstance(message, ToMember) or m == message.member
            ]
            for party in [self.market] if isinstance(message, FromMember) else parties:
                try:
                    messages += party.receive(message, self.now)
                except Dropped as drop:
                    party.note_drop(getattr(message, "member", None), drop.reason, self.now)

    def kwh(self, member, hours):
        entry = self.ledger.totals(START, START + hours * HOUR)[member]
        return entry.import_wh / 1000, entry.export_wh / 1000


@pytest.fixture
def lane(tmp_path):
    return Lane(tmp_path)


@pytest.mark.parametrize("times", [1, 2])
def test_nodes_refill_a_restored_ledger_by_themselves(lane, times):
    lane.live(4)
    lane.back_up()
    shutil.copy(lane.path.with_name("backup.db"), lane.path.with_name("kept.db"))
    lane.live(5)
    lane.amend(tariff={"buy": 0.4, "sell": 0.15})
    lane.live(6)
    books, savings = lane.ledger.by_slot(START, START + 14 * HOUR), lane.stores["ana"].savings()
    amounts = lane.amounts(START, START + 14 * HOUR)
    for _ in range(times):
        shutil.copy(lane.path.with_name("kept.db"), lane.path.with_name("backup.db"))
        lane.restore()
        assert len(lane.ledger.by_slot(0, 2**40)) == 3
        lane.live(3)
    assert lane.ledger.by_slot(START, START + 14 * HOUR) == books
    assert lane.amounts(START, START + 14 * HOUR) == amounts
    assert lane.doubts() == [(None, "ledger restored", None)]
    total = lane.ledger.totals()["ana"]
    assert lane.stores["ana"].savings() == total.utility_only - total.amount >= savings > 0

    receipts = [each for store in lane.stores.values() for each in (*store.receipts(), *store.recalled())]
    audit = verify(lane.path, receipts=receipts)
    assert audit.fault is None and audit.receipts_lost >= 33


def test_a_second_restoring_does_not_lose_the_note_of_the_first(lane):
    lane.live(4)
    lane.back_up()
    shutil.copy(lane.path.with_name("backup.db"), lane.path.with_name("kept.db"))
    lane.live(6)
    lane.restore()
    # Ana has set her receipts aside, and has no new ones, when the same backup is put back again.
    store, reading = lane.stores["ana"], lane.ledger.state(START).filed["ana"].reading
    proof = Proof(**store.newest_receipt().model_dump(include={"record", "hash", "signature"}))
    filing = Filing(member="ana", slot=START, reading=reading, proof=proof)
    lane.deliver(deque(lane.market.receive(filing, lane.now)))
    assert store.recalled()
    shutil.copy(lane.path.with_name("kept.db"), lane.path.with_name("backup.db"))
    lane.restore()
    lane.live(3)
    audit = verify(lane.path, receipts=[*store.receipts(), *store.recalled()])
    assert audit.fault is None and audit.receipts_lost == 6


def test_a_restored_node_counts_nothing_twice(lane):
    lane.live(3)
    lane.shut_down("ana")
    shutil.copy(lane.state("ana"), lane.state("old"))
    lane.boot("ana")
    lane.live(5)
    lane.shut_down("ana")
    lane.live(3)
    shutil.copy(lane.state("old"), lane.state("ana"))
    lane.boot("ana")
    lane.live(5)
    assert lane.kwh("ana", 15) == (30, 0)
    assert lane.kwh("ana", 7) == (13, 0), "what was measured stays"
    assert lane.doubts() == [("ana", "estimated", 4)]


def test_the_sun_of_a_node_that_was_off_is_not_traded_at_night(lane):
    lane.live(1)
    lane.shut_down("pv")
    lane.live(23)
    lane.boot("pv")
    lane.live(3)
    day = lane.ledger.totals(START, START + 24 * HOUR)
    assert (day["pv"].export_wh, day["pv"].sold_wh, day["ana"].bought_wh) == (30_000, 0, 0)
    assert lane.doubts() == [("pv", "estimated", 24)]
