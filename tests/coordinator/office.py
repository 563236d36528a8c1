"""A coordinator with its files, whose members are played by the test. Buy is 0.30, and sell 0.10."""

import shutil
from datetime import date

from coordinator.billing import BillingPeriod, make_bill
from coordinator.ledger import Ledger, verify
from coordinator.ledger.backup import back_up
from coordinator.market import Market
from coordinator.notes import Notes
from coordinator.registry import Dates
from protocol.charter import Pace
from protocol.evidence import Reading, Trade
from protocol.messages import Call, Filing, Proposal
from tests.parties import HOUR, START, charter_of, signer

USUAL = {"pv": (0, 5000), "ana": (2000, 0), "bia": (1000, 0)}
DAY = 24 * HOUR


def day(number):
    """The first is that of `START`."""
    return date(2026, 3, 1 + number)


def trade(slot, seller, buyer, energy_wh, price):
    made = Trade(slot=slot, seller=seller, buyer=buyer, energy_wh=energy_wh, price=price)
    return made.model_copy(
        update={
            f"{side}_signature": signer(member).sign(made.text("street"))
            for side, member in (("seller", seller), ("buyer", buyer))
        }
    )


class Office:
    def __init__(self, folder, members=tuple(USUAL), **changes):
        self.path, self.now, self.dates, self.ledger = folder / "ledger.db", START, Dates(), None
        changes.setdefault("pace", Pace(steps=2, rebalance_seconds=HOUR))
        self.charter = charter_of(*members, **{"connection_kw": 25} | changes)
        Ledger.create(self.path, self.charter, signer(None)).close()
        self.restart()

    def stop(self):
        if self.ledger:
            self.ledger.close()
            self.notes.close()
        self.ledger = None

    def restart(self, **changes):
        self.stop()
        self.charter = self.charter.amended(**changes)
        self.ledger = Ledger(self.path, signer(None))
        self.ledger.db.execute("PRAGMA synchronous = OFF")
        self.notes = Notes("street", self.path.with_name("notes.db"))
        self.market = Market(
            self.charter, signer(None), self.ledger, now=self.now, dates=self.dates, notes=self.notes
        )

    def amend(self, **changes):
        self.charter = self.charter.amended(**changes)
        self.market.amend(self.charter, self.now, self.dates)

    def back_up(self):
        back_up(self.path, self.path.with_name("backup.db"))

    def restore(self):
        self.stop()
        shutil.move(self.path.with_name("backup.db"), self.path)
        self.restart()

    def negotiate(self, **kwh):
        """Members that are not named are silent."""
        messages = self.market.host.tick(self.now)
        while messages and isinstance(call := messages[0], Call):
            for member, net in kwh.items():
                fields = {"slot": call.slot, "negotiation": call.negotiation, "round": call.round}
                proposal = Proposal(member=member, net_kwh=[net, net], weight=0, **fields)
                if messages := self.market.receive(proposal, self.now):
                    break
            messages = messages or self.market.host.tick(self.market.host.wake_at)

    def file(self, member, slot, taken, given, revision=0, **fields):
        reading = Reading(member=member, slot=slot, import_wh=taken, export_wh=given, revision=revision)
        fields = {"reading": reading.signed("street", signer(member)), "sent_at": self.now} | fields
        return self.market.receive(Filing(member=member, slot=slot, revision=revision, **fields), self.now)

    def wait(self, seconds=300):
        """By default, until what was filed is settled."""
        self.now += seconds
        return self.market.bookkeeper.tick(self.now)

    def settle(self, slot, registers=USUAL, **fields):
        self.now = max(self.now, slot + HOUR)
        for member, wh in registers.items():
            self.file(member, slot, *wh, **fields)
        if self.market.bookkeeper.open:
            self.wait()

    def run(self, hours, registers=USUAL):
        first = self.charter.calendar.slot_at(self.now)
        for slot in range(first, first + hours * HOUR, HOUR):
            self.settle(slot, registers)

    def price(self, slot=START):
        return self.ledger.settlement(slot).price / 1e6

    def amounts(self, start=0, end=2**40):
        assert verify(self.path).fault is None
        return {member: entry.amount / 1e6 for member, entry in self.ledger.totals(start, end).items()}

    def flags(self, member):
        status = self.market.status(self.now)
        return status.flags if member is None else status.members[member].flags

    def doubts(self, first=1, last=28):
        bill = make_bill(self.ledger, BillingPeriod(day(first), day(last)))
        return [(doubt.member, doubt.kind, doubt.slots) for doubt in bill.doubts]
