"""Turning a peer-to-peer negotiation into trades that both sides have signed.

The seller signs first. The buyer countersigns, or signs a smaller trade for the seller to countersign.
Nobody signs for more than it offered, nor at a price far from the one it saw on the link.
"""

from collections.abc import Callable
from statistics import fmean

from node.planning.household import Beat, Household
from protocol.amounts import MICRO, to_micro
from protocol.errors import Dropped
from protocol.evidence import Trade
from protocol.messages import Deal, Message
from protocol.signing import Signer, verifies

# Lost offers leave the two ends with slightly different prices. This share of the spread is accepted.
PRICE_LEEWAY = 0.05

Positions = dict[str, tuple[float, float]]


class Deals:
    """`agreed` is given each trade that bears both signatures."""

    def __init__(
        self, member: str, signer: Signer, household: Household, agreed: Callable[[Trade, float], None]
    ) -> None:
        self._member, self._signer, self._household, self._agreed = member, signer, household, agreed
        self._priced_slot = self._slot = 0
        self._prices: dict[str, dict[int, tuple[float, float]]] = {}  # By partner and beat, with its seconds.
        self._terms: dict[str, Trade] = {}
        self._waiting: dict[str, Deal] = {}

    def note_prices(self, beat: Beat, positions: Positions, seconds: float) -> None:
        """A trade's price is the link's, averaged over the time that each negotiation was in force."""
        if beat[0] != self._priced_slot:
            self._priced_slot, self._prices = beat[0], {}
        for partner, (_, price) in positions.items():
            self._prices.setdefault(partner, {})[beat[1]] = price, seconds

    def propose(self, slot: int, positions: Positions, now: float) -> list[Message]:
        charter, member = self._household.charter, self._member
        buy, sell = charter.prices.at(slot)
        ceiling = buy - charter.tariff.local_fee
        self._slot, self._terms = slot, {}
        for partner, (kwh, _) in positions.items():
            energy_wh = int(abs(kwh) * 1000 + 0.01)
            if energy_wh and sell <= ceiling and slot == self._priced_slot:
                prices, seconds = zip(*self._prices[partner].values(), strict=True)
                seller, buyer = (partner, member) if kwh > 0 else (member, partner)
                price = to_micro(min(max(fmean(prices, seconds), sell), ceiling))
                self._terms[partner] = Trade(
                    slot=slot, seller=seller, buyer=buyer, energy_wh=energy_wh, price=price
                )
        messages: list[Message] = [
            self._send(partner, trade) for partner, trade in self._terms.items() if trade.seller == member
        ]
        waiting, self._waiting = self._waiting, {}
        for deal in waiting.values():
            if deal.trade.slot == slot:
                messages += self._consider(deal, now)
        return messages

    def receive(self, deal: Deal, now: float) -> list[Message]:
        charter, trade = self._household.charter, deal.trade
        if {trade.seller, trade.buyer} != {deal.member, self._member}:
            raise Dropped("malformed")
        if trade.slot < self._slot or abs(trade.slot - now) > 2 * charter.calendar.slot_seconds:
            raise Dropped("stale")
        for member in (trade.seller, trade.buyer):
            signature = trade.signature_of(member)
            if member == self._member and signature is None:
                continue
            if not verifies(charter.roster[member].key, trade.text(charter.id), signature or ""):
                raise Dropped("forged")
        if trade.slot > self._slot:
            self._waiting[deal.member] = deal
            return []
        if deal.member not in self._terms and trade.signature_of(self._member):
            raise Dropped("replayed")
        return self._consider(deal, now)

    def _consider(self, deal: Deal, now: float) -> list[Message]:
        trade, mine = deal.trade, self._terms.get(deal.member)
        if mine is None or mine.seller != trade.seller:
            return []
        buy, sell = self._household.charter.prices.at(trade.slot)
        loss = trade.price - mine.price if mine.buyer == self._member else mine.price - trade.price
        if loss > PRICE_LEEWAY * (buy - sell) * MICRO + 1:
            return []
        if trade.energy_wh > mine.energy_wh:
            return [self._send(deal.member, mine.model_copy(update={"price": trade.price}))]
        del self._terms[deal.member]
        if trade.signature_of(self._member):
            self._agreed(trade, now)
            return []
        answer = self._send(deal.member, trade)
        self._agreed(answer.trade, now)
        return [answer]

    def _send(self, partner: str, trade: Trade) -> Deal:
        signed = trade.signed(self._household.charter.id, self._member, self._signer)
        return Deal(member=self._member, partner=partner, trade=signed)
