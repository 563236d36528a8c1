"""A node with its store and a market with its ledger, in lock-step: full disks, and a month on end."""

import gc
import logging
import sqlite3
import sys
from collections import deque
from contextlib import suppress
from dataclasses import replace

import pytest

from coordinator.ledger import Ledger, verify
from coordinator.market import Market
from node.agent import Agent
from node.hardware.live import LiveHome
from node.hardware.meters.base import Sample
from node.hardware.settings import Hardware
from node.store import Store
from node.trading.preferences import Preferences
from protocol.charter import Charter
from protocol.errors import Dropped
from protocol.messages import Announcement, FromMember, Offer, Orders
from protocol.signing import Signer
from tests.node.hardware.stand_ins import BATTERY, START, SetClock

HOUR = 3600
STEP = 600


class Home(LiveHome):
    """Its meter is real; its battery is only the last setpoint."""

    setpoints = None

    def present(self, now):
        return replace(super().present(now), controlled=frozenset({"battery"}), stored_kwh={"battery": 5.0})

    def steer(self, setpoints, now, expires):
        self.setpoints = setpoints


class Pair:
    def __init__(self, folder):
        self.folder, self.clock, self.key, own = folder, SetClock(), Signer.generate(), Signer.generate()
        self.charter = Charter(
            id="street",
            name="street",
            timezone="UTC",
            currency="EUR",
            horizon_hours=6,
            tariff={"buy": 0.3, "sell": 0.1},
            pace={"rebalance_seconds": HOUR, "max_rounds": 2},
            coordinator_key=own.public_key,
            members=[{"id": "ana", "key": self.key.public_key}],
        )
        self.ledger = Ledger.create(folder / "ledger.db", self.charter, own)
        self.ledger.db.execute("PRAGMA synchronous = OFF")
        self.market = Market(self.charter, own, self.ledger)
        self.start_node()

    def start_node(self):
        self.store = Store(self.folder / "node.db")
        self.store._db.execute("PRAGMA synchronous = OFF")
        meter = {"kind": "dsmr", "device": "/dev/null", "stale_seconds": 2 * STEP}
        preferences = Preferences(battery=BATTERY)
        self.home = Home(
            Hardware(meter=meter), preferences, self.charter.calendar, self.clock, snapshot=self.store.meter()
        )
        self.store.meter_state = self.home.snapshot
        self.agent = Agent(self.charter, "ana", self.key, preferences, self.home, store=self.store)

    def run(self, hours):
        """The home takes 1.2 kW throughout."""
        for _ in range(hours * HOUR // STEP):
            now = self.clock.time
            self.home.take_grid(Sample(now, 1.2, {"import": 100 + 1.2 * (now - START) / HOUR, "export": 0.0}))
            messages = deque()
            for party in (self.agent, self.market):
                messages += party.tick(now) if now >= party.wake_at else []
            while messages:
                message = messages.popleft()
                party = self.market if isinstance(message, FromMember) else self.agent
                try:
                    messages += party.receive(message, now)
                except Dropped as drop:
                    party.note_drop("ana", drop.reason, now)
            self.clock.time += STEP

    def booked(self):
        return [total.entry.import_wh for total in self.ledger.by_slot(0, 2**40)]


@pytest.fixture
def pair(tmp_path):
    return Pair(tmp_path)


def test_a_full_disk_stops_settlement_and_damages_nothing(pair, caplog):
    pair.run(2)
    pair.ledger.db.execute("PRAGMA max_page_count = 1")  # SQLite then fails as it does on a full disk.
    pair.run(30)
    error = pair.market.status(pair.clock.time).ledger_error
    assert "disk is full" in error and "Free some disk space" in error
    assert caplog.text.count("settlement has stopped") == 1
    assert len(pair.booked()) < 31 and verify(pair.ledger.path).ok

    pair.ledger.db.execute("PRAGMA max_page_count = 100000")
    pair.run(2)
    assert pair.market.status(pair.clock.time).ledger_error is None
    assert pair.booked() == [1200] * 33 and not pair.store.filings()
    assert verify(pair.ledger.path, receipts=pair.store.receipts()).ok


@pytest.mark.parametrize("crash", [False, True])
def test_a_node_that_cannot_write_says_so_lets_go_and_loses_nothing(pair, caplog, crash):
    pair.run(2)
    assert "battery" in pair.home.setpoints
    pair.store._db.execute("PRAGMA query_only = ON")
    pair.run(3)
    assert pair.home.setpoints == {} and pair.booked() == [1200]
    assert [record.levelno for record in caplog.records if "stopped trading" in record.message] == [
        logging.ERROR
    ]

    pair.store._db.execute("PRAGMA query_only = OFF")
    if crash:
        pair.start_node()
    pair.run(2)
    assert pair.booked() == [1200] * 6 and "battery" in pair.home.setpoints
    assert len(list(pair.store.history())) == (2 if crash else 6)


def test_a_receipt_that_cannot_be_kept_is_asked_for_again(pair):
    pair.run(1)
    pair.store._db.set_authorizer(
        lambda action, table, *_: sqlite3.SQLITE_DENY if table == "receipts" else sqlite3.SQLITE_OK
    )
    pair.run(1)
    assert [filing.slot for filing in pair.store.filings()] == [START]
    pair.store._db.set_authorizer(None)
    pair.run(1)
    assert [receipt.slot for receipt in pair.store.receipts()] == [START, START + HOUR]


def test_orders_that_cross_a_change_of_mechanism_flag_nobody(pair):
    with pytest.raises(Dropped) as drop:
        pair.market.receive(Orders(member="ana", slot=START, orders=()), START)
    pair.market.note_drop("ana", drop.value.reason, START)
    assert pair.market.status(START).members["ana"].flags == ()


def test_a_partners_absurd_offers_do_not_bring_a_node_down(pair, caplog):
    members = [*pair.charter.members, {"id": "bad", "key": Signer.generate().public_key}]
    links, pace = [{"between": ["ana", "bad"]}], {"rebalance_seconds": HOUR}
    charter = pair.charter.amended(mechanism="p2p", members=members, links=links, pace=pace)
    pair.agent.receive(Announcement(charter=charter), START)
    pair.home.take_grid(Sample(START, 1.2))
    assert pair.agent.tick(START)
    offer = {"member": "bad", "partner": "ana", "slot": START, "negotiation": 0, "energy_kwh": [1e12] * 6}
    with pytest.raises(Dropped, match="beyond its connection"):
        pair.agent.receive(Offer(**offer, round=0, price=[1e12] * 6, weight=2e-9), START)
    offer["energy_kwh"] = [1e6] * 6  # The worst that the checks let through.
    for number in range(20):
        with suppress(Dropped):
            pair.agent.receive(Offer(**offer, round=number, price=[1e3] * 6, weight=2e-9), START)
    assert "run away" in caplog.text and pair.home.setpoints == {}

    pair.home.take_grid(Sample(START + HOUR, 1.2))
    assert any(isinstance(message, Offer) and message.price for message in pair.agent.tick(START + HOUR))
    for _ in range(3):
        pair.agent.note_drop("bad", "flooding", START)
    assert caplog.text.count("from bad: flooding") == 1


def held_bytes(root):
    """Of all that an agent can reach, short of code and of the tariff's caches, which have fixed limits."""
    seen, waiting, total = {id(root.charter.prices)}, [root], 0
    while waiting:
        item = waiting.pop()
        if id(item) not in seen and not isinstance(item, type | type(sys) | type(held_bytes)):
            seen.add(id(item))
            total += sys.getsizeof(item)
            waiting += gc.get_referents(item)
    return total


def test_a_node_holds_no_more_after_a_month_and_writes_twice_a_slot(pair):
    commits = []
    pair.store._db.set_trace_callback(lambda statement: statement == "COMMIT" and commits.append(1))
    pair.run(48)
    assert len(commits) == 2 * 47
    pair.store._db.set_trace_callback(None)
    before = held_bytes(pair.agent)
    pair.run(30 * 24)
    assert held_bytes(pair.agent) < before + 2000
    assert pair.booked() == [1200] * (32 * 24 - 1)


def test_old_history_and_receipts_are_pruned_and_savings_outlast_them(pair):
    pair.run(3)
    old = pair.store.receipts()[0]
    pair.store.keep_receipt(old.model_copy(update={"record": 99, "amount": old.amount - 7}), clears=None)
    assert pair.store.savings() == 7
    pair.clock.time += 401 * 24 * HOUR
    pair.run(3)
    assert (
        min(row[0] for row in [*pair.store.history(), *((r.slot,) for r in pair.store.receipts())])
        > START + 9 * HOUR
    )
    assert pair.store.savings() == 7
