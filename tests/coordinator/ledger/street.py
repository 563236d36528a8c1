"""A small ledger. A kWh costs 1.00 from the utility, earns 0.20, and trades at 0.55."""

from datetime import date

from coordinator.ledger import Ledger
from coordinator.settlement.terms import Terms
from feira.pilot.files.keys import write_key
from protocol.charter import Charter
from protocol.evidence import Reading
from protocol.messages import Receipt
from protocol.signing import Signer

TERMS = Terms(rule="delivered", local_price="midpoint", buy=1_000_000, sell=200_000, fee=100_000)
USUAL = {"ana": (0, 1000), "bia": (2000, 0)}


def march(day):
    return date(2025, 3, day)


class Street:
    def __init__(self, folder, members=("ana", "bia", "caio"), timezone="America/Sao_Paulo", currency="BRL"):
        self.path, self.signer = folder / "ledger.db", Signer(b"c" * 32)
        self.keys = {member: Signer(bytes([index]) * 32) for index, member in enumerate(members)}
        self.charter = Charter(
            id="street",
            name="Rua das Flores",
            timezone=timezone,
            currency=currency,
            tariff={"buy": 1.0, "sell": 0.2},
            coordinator_key=self.signer.public_key,
        )
        write_key(folder / "coordinator.key", self.signer)
        self.ledger = Ledger.create(self.path, self.charter, self.signer)
        self.ledger.db.execute("PRAGMA synchronous = OFF")
        self.ledger.register({member: key.public_key for member, key in self.keys.items()})

    def slot(self, day, hour=0):
        return self.charter.calendar.midnight(day) + 3600 * hour

    def reading(self, slot, member, taken, sent, revision=0):
        reading = Reading(member=member, slot=slot, import_wh=taken, export_wh=sent, revision=revision)
        return reading.signed("street", self.keys[member])

    def settle(self, slot, registers=USUAL, *, revision=0, trades=()):
        readings = [self.reading(slot, member, *wh, revision) for member, wh in registers.items()]
        return self.ledger.settle(slot, TERMS, readings, list(trades))[0]

    def settle_days(self, first, last, registers=USUAL):
        for slot in range(self.slot(first), self.slot(date.fromordinal(last.toordinal() + 1)), 3600):
            self.settle(slot, registers)

    def receipt(self, slot, member):
        state = self.ledger.state(slot)
        record, entry = state.latest, state.entries[member]
        return Receipt(
            member=member,
            slot=slot,
            revision=0,
            record=record.record,
            hash=record.hash,
            signature=record.signature,
            amount=entry.amount,
            utility_only=entry.utility_only,
        )
