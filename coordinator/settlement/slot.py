"""Turns a slot's readings and trades into what each member pays. All of it is in integers.

Energy is in Wh and prices in millionths per kWh, so their product is exact in billionths. Amounts are
rounded to millionths once, at the end.
"""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

from protocol.amounts import apportion, round_together, to_micro
from protocol.charter import Charter, PriceRule, SettlementRule
from protocol.evidence import Reading, Trade
from protocol.model import Model


class Terms(Model):
    """The rules and prices in force for a slot. Prices are in millionths per kWh."""

    rule: SettlementRule
    local_price: PriceRule
    buy: int
    sell: int
    fee: int
    negotiated: int | None = None

    @classmethod
    def of(cls, charter: Charter, slot: int, negotiated: int | None) -> "Terms":
        buy, sell = charter.prices.at(slot)
        return cls(
            rule=charter.settlement,
            local_price=charter.local_price,
            buy=to_micro(buy),
            sell=to_micro(sell),
            fee=to_micro(charter.tariff.local_fee),
            negotiated=negotiated,
        )

    def hold(self, price: int) -> int:
        """The nearest price at which neither side is worse off than with the utility."""
        return max(min(price, self.buy - self.fee), self.sell)


class Entry(NamedTuple):
    """One member's slot. Amounts are in millionths, and positive when the member pays."""

    import_wh: int = 0
    export_wh: int = 0
    bought_wh: int = 0  # From neighbours.
    sold_wh: int = 0
    local: int = 0  # To neighbours.
    fee: int = 0  # To the network account.
    utility: int = 0
    utility_only: int = 0  # What the utility would charge for the same reading. Nobody pays this.

    @property
    def amount(self) -> int:
        return self.local + self.fee + self.utility


@dataclass(frozen=True)
class Settlement:
    price: int  # Of pooled energy.
    entries: dict[str, Entry]
    paid_trades: list[tuple[str, str, int]]  # Seller, buyer, and the Wh that were paid for.


def settle(terms: Terms, readings: Iterable[Reading], trades: Iterable[Trade]) -> Settlement:
    """Takes at most one reading for each member."""
    readings, trades = list(readings), sorted(trades, key=lambda t: (t.seller, t.buyer, t.rank))
    imports = Counter({reading.member: reading.import_wh for reading in readings})
    exports = Counter({reading.member: reading.export_wh for reading in readings})
    members = sorted({*imports, *(member for trade in trades for member in trade.pair)})
    price, delivered = _local_price(terms, trades), terms.rule == "delivered"
    may_trade = terms.sell <= terms.buy - terms.fee

    bought, sold, local = Counter[str](), Counter[str](), Counter[str]()
    energies = _borne_out(trades, imports, exports) if delivered else [trade.energy_wh for trade in trades]
    paid = [
        (trade, wh) for trade, wh in zip(trades, energies, strict=True) if wh and (may_trade or not delivered)
    ]
    for trade, wh in paid:
        money = wh * (terms.hold(trade.price) if delivered else trade.price)
        bought[trade.buyer] += wh
        sold[trade.seller] += wh
        local[trade.buyer] += money
        local[trade.seller] -= money

    if delivered and may_trade:
        wanted, spare = imports - bought, exports - sold
        volume = min(wanted.total(), spare.total())
        for member, wh in apportion(volume, wanted).items():
            bought[member] += wh
            local[member] += wh * price
        for member, wh in apportion(volume, spare).items():
            sold[member] += wh
            local[member] -= wh * price

    entries, rounded = {}, round_together(local, 1000)
    for member in members:
        take, give = imports[member] - bought[member], exports[member] - sold[member]
        # A contract may pass the meter. Energy bought and not used is sold on; sold and not made, bought.
        short, unused = max(-give, 0), max(-take, 0)
        netted = min(short, unused)
        utility = (take + unused + short - netted) * terms.buy - (give + short + unused - netted) * terms.sell
        if member not in imports:  # Until its reading comes, a member is taken to have kept its contract.
            utility = 0
        fee = bought[member] * terms.fee
        # The total is rounded down, like the bill that it must not pass. The utility's part takes the dust.
        amount = (local[member] + fee + utility) // 1000
        to_neighbours = rounded.get(member, 0)
        entries[member] = Entry(
            imports[member],
            exports[member],
            bought[member],
            sold[member],
            to_neighbours,
            fee // 1000,
            amount - to_neighbours - fee // 1000,
            utility_bill(terms, imports[member], exports[member]),
        )
    return Settlement(price, entries, [(trade.seller, trade.buyer, wh) for trade, wh in paid])


def utility_bill(terms: Terms, import_wh: int, export_wh: int) -> int:
    return (import_wh * terms.buy - export_wh * terms.sell) // 1000


def _local_price(terms: Terms, trades: list[Trade]) -> int:
    """Marginal: the negotiated price, or else the mean price of the slot's trades. Otherwise the midpoint."""
    if terms.local_price == "marginal":
        if terms.negotiated is not None:
            return terms.hold(terms.negotiated)
        if volume := sum(trade.energy_wh for trade in trades):
            return terms.hold(sum(trade.energy_wh * terms.hold(trade.price) for trade in trades) // volume)
    return terms.hold((terms.sell + terms.buy - terms.fee) // 2)


def _borne_out(trades: list[Trade], imports: Counter[str], exports: Counter[str]) -> list[int]:
    """Where a member took or delivered less than it agreed, all its trades shrink in proportion."""
    to_buy, to_sell = Counter[str](), Counter[str]()
    for trade in trades:
        to_buy[trade.buyer] += trade.energy_wh
        to_sell[trade.seller] += trade.energy_wh
    return [
        min(
            trade.energy_wh,
            trade.energy_wh * imports[trade.buyer] // max(to_buy[trade.buyer], 1),
            trade.energy_wh * exports[trade.seller] // max(to_sell[trade.seller], 1),
        )
        for trade in trades
    ]
