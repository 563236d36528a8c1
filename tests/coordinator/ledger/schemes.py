"""The small ledger's street, with a main meter, under any terms."""

from coordinator.ledger.records import NO_NODE
from protocol.evidence import Reading
from tests.coordinator.ledger.street import TERMS, Street

OWN = {"bia": (1_500_000, 100_000), "ana": (900_000, 300_000)}
CONNECTION = {"scheme": "connection", "main_meter": "main"}


class Schemes(Street):
    def __init__(self, folder, nodeless=()):
        folder.mkdir(exist_ok=True)
        super().__init__(folder, ("ana", "bia", "caio", "main"))
        self.nodeless = nodeless
        self.ledger.register(
            {m: NO_NODE if m in nodeless else key.public_key for m, key in self.keys.items()}
        )

    def reading(self, slot, member, taken, sent, revision=0):
        if member not in self.nodeless:
            return super().reading(slot, member, taken, sent, revision)
        return self.ledger.vouch_for(
            Reading(
                member=member, slot=slot, import_wh=taken, export_wh=sent, revision=revision, source="utility"
            )
        )

    def book(self, slot, registers, revision=0, **terms):
        readings = [self.reading(slot, member, *wh, revision) for member, wh in registers.items()]
        return self.ledger.settle(slot, TERMS.model_copy(update=terms), readings, [])[0]
