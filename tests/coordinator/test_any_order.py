"""Any order of filings, restarts, rule changes and corrections ends in the same books.

The one thing that time decides is a marginal price, which is frozen with the readings that met the deadline.
So there, who met it is part of the case. At the midpoint, nothing is.
"""

import random
import tempfile
from contextlib import suppress
from pathlib import Path

from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, precondition, rule

from coordinator.ledger import verify
from coordinator.ledger.corrections import correct
from protocol.errors import Dropped
from protocol.messages import Receipt
from tests.coordinator.office import USUAL, Office
from tests.parties import HOUR, START

SLOTS = [START, START + HOUR, START + 2 * HOUR]
CHANGES = [{"tariff": {"buy": 0.9, "sell": 0.3}}, {"settlement": "contract"}, {"mechanism": "auction"}]


def case(seed):
    """Filings that are on time, and what comes later: more of them, and the utility's readings."""
    draw, punctual, later = random.Random(seed), [], []

    def energy():
        return draw.choice([0, 0, 1000, 1050, 3000, 3000, 900_000])

    for slot in SLOTS:
        for member in USUAL:
            for revision in range(draw.randint(member == "pv", 3)):
                filing = member, slot, energy(), energy(), revision, draw.random() < 0.2
                (punctual if revision == 0 and (member == "pv" or draw.random() < 0.7) else later).append(
                    filing
                )
            if draw.random() < 0.4:
                later.append((member, slot, *draw.choice([(1000, None), (None, 3000), (0, 1000), (1000, 0)])))
    return punctual, later


class Run:
    def __init__(self, local_price):
        self.folder, self.unreceipted = tempfile.TemporaryDirectory(), set()
        self.office = office = Office(Path(self.folder.name), local_price=local_price)
        office.negotiate(pv=-1.0, ana=1.0, bia=2.0)
        office.now = START + HOUR
        office.amend(tariff={"buy": 0.4, "sell": 0.05, "local_fee": 0.01})
        office.now = START + 3 * HOUR + 100

    def send(self, event):
        member, slot, *rest = event
        if len(rest) == 2:
            correct(self.office.ledger, member, {slot: tuple(rest)})
            return
        self.unreceipted.add(event)
        with suppress(Dropped):
            self.take(self.office.file(*event[:5], estimated=event[5]))

    def take(self, answers):
        for receipt in answers:
            assert isinstance(receipt, Receipt)
            key = receipt.member, receipt.slot, receipt.revision
            self.unreceipted = {each for each in self.unreceipted if (*each[:2], each[4]) != key}

    def finish(self, events):
        for event in events:
            self.send(event)
        for _ in range(4):  # As nodes do, until all is receipted.
            for event in sorted(self.unreceipted):
                self.send(event)
            self.take(self.office.wait())
        assert not self.unreceipted

    def books(self):
        return [self.office.ledger.totals(slot, slot + 1) for slot in SLOTS]

    def close(self):
        self.office.stop()
        self.folder.cleanup()


class AnyOrder(RuleBasedStateMachine):
    run = None

    @initialize(seed=st.integers(0, 10**6), local_price=st.sampled_from(["marginal", "midpoint"]))
    def begin(self, seed, local_price):
        punctual, later = case(seed)
        plain = Run(local_price)
        plain.finish(punctual)
        plain.finish(later)
        self.expected = plain.books()
        plain.close()

        self.run, self.waiting, self.sent, self.frozen = Run(local_price), punctual + later, [], {}
        if local_price == "marginal":
            self.run.finish(random.Random(seed).sample(punctual, len(punctual)))
            self.waiting, self.sent = later, punctual

    @precondition(lambda self: self.waiting)
    @rule(indices=st.lists(st.integers(0, 99), min_size=1, max_size=4))
    def send(self, indices):
        for index in indices[: len(self.waiting)]:
            self.sent.append(self.waiting.pop(index % len(self.waiting)))
            self.run.send(self.sent[-1])

    @precondition(lambda self: self.sent)
    @rule(index=st.integers(0, 99))
    def repeat(self, index):
        self.run.send(self.sent[index % len(self.sent)])

    @rule()
    def wait(self):
        self.run.take(self.run.office.wait())

    @rule(change=st.sampled_from([{}, *CHANGES]))
    def restart(self, change):
        self.run.office.restart(**change)

    @rule(change=st.sampled_from(CHANGES))
    def change_the_rules(self, change):
        self.run.office.amend(**change)

    @invariant()
    def nobody_loses_and_prices_stay(self):
        for slot, entries in zip(SLOTS, self.run.books(), strict=True):
            assert sum(entry.local for entry in entries.values()) == 0
            assert all(entry.amount <= entry.utility_only for entry in entries.values())
            if settlement := self.run.office.ledger.settlement(slot):
                assert self.frozen.setdefault(slot, settlement.price) == settlement.price

    def teardown(self):
        if self.run:
            self.run.finish(reversed(self.waiting))
            books, fault = self.run.books(), verify(self.run.office.path).fault
            self.run.close()
            assert fault is None and list(map(_present, books)) == list(map(_present, self.expected))


def _present(entries):
    return {member: entry for member, entry in entries.items() if any(entry)}


TestAnyOrder = AnyOrder.TestCase
TestAnyOrder.settings = settings(max_examples=40, stateful_step_count=25, derandomize=True, deadline=None)
