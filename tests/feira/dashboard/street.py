"""A real market and ledger for the dashboard's tests, with scripted members in place of nodes."""

import math
from datetime import date

from coordinator.ledger import Ledger
from coordinator.market import Market
from protocol.charter import Charter, Member, Pace
from protocol.evidence import Reading
from protocol.messages import Call, Filing, Proposal
from protocol.signing import Signer
from protocol.tariff import Tariff, TariffPeriod

SECRET = b"s" * 32
HOUR = 3600


class Street:
    """Starts at 10:00 on 5 March 2024. Every third member, from the second on, has solar panels."""

    def __init__(self, folder, names=("ana", "bia", "caio"), **rules):
        self.keys = {name: Signer.generate() for name in names}
        signer, self.path, self.absent = Signer.generate(), folder / "ledger.db", set()
        defaults = {
            "id": "street",
            "name": "rua-das-flores",
            "timezone": "America/Sao_Paulo",
            "currency": "BRL",
            "tariff": Tariff(buy=0.8, sell=0.3, periods=[TariffPeriod(start="18:00", end="21:00", buy=1.5)]),
            "pace": Pace(rebalance_seconds=None),
            "members": [Member(id=name, key=key.public_key) for name, key in self.keys.items()],
        }
        charter = Charter(coordinator_key=signer.public_key, **defaults | rules)
        self.ledger = Ledger.create(self.path, charter, signer)
        self.market = Market(charter, signer, self.ledger)
        self.now = charter.calendar.midnight(date(2024, 3, 5)) + 10 * HOUR

    def status(self):
        return self.market.status(self.now)

    def net_wh(self, member, slot):
        index, hour = list(self.keys).index(member), self.market.charter.calendar.local(slot).hour
        sun = max(0, math.sin((hour - 6) * math.pi / 12))
        return round(1000 + 111 * (index % 7) - (5000 * sun if index % 3 == 1 else 0))

    def present(self):
        return [name for name in self.market.charter.roster if name not in self.absent]

    def negotiate(self):
        messages = self.market.tick(self.now)
        slots = range(self.now, self.now + 24 * HOUR, HOUR)
        while call := next((message for message in messages if isinstance(message, Call)), None):
            messages, beat = [], {"slot": call.slot, "negotiation": call.negotiation, "round": call.round}
            for name in self.present():
                plan = [self.net_wh(name, slot) / 1000 for slot in slots]
                proposal = Proposal(member=name, net_kwh=plan, weight=0, **beat)
                messages += self.market.receive(proposal, self.now)
                if messages:
                    break
            messages = messages or self.market.tick(self.market.host.wake_at)

    def file(self, member, slot):
        wh = self.net_wh(member, slot)
        reading = Reading(member=member, slot=slot, import_wh=max(wh, 0), export_wh=max(-wh, 0))
        filing = Filing(member=member, slot=slot, reading=reading.signed("street", self.keys[member]))
        self.market.receive(filing, self.now)

    def run(self, slots):
        """Settles that many slots, and plans the next."""
        self.negotiate()
        for _ in range(slots):
            self.now += HOUR
            for name in self.present():
                self.file(name, self.now - HOUR)
            self.negotiate()
        return self
