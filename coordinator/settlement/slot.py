"""Turns a slot's readings and trades into what each member pays. All of it is in integers.

Energy is in Wh and prices in millionths per kWh, so their product is exact in billionths. Amounts are
rounded to millionths once, at the end.
"""

from collections import Counter
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from typing import NamedTuple

from coordinator.settlement import schemes
from coordinator.settlement.price import pool_price
from coordinator.settlement.terms import Terms
from protocol.amounts import apportion, round_together
from protocol.evidence import Reading, Trade


class Metering(NamedTuple):
    """What counts of a member's registers. What is not pooled goes to the utility."""

    member: str
    import_wh: int
    export_wh: int
    pooled_import_wh: int
    pooled_export_wh: int
    late: bool = False  # It had no part in the slot's price.

    @classmethod
    def of(cls, reading: Reading) -> "Metering":
        return cls(reading.member, *(reading.import_wh, reading.export_wh) * 2)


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


def settle(terms: Terms, readings: Iterable[Reading | Metering], trades: Iterable[Trade]) -> Settlement:
    """Takes at most one reading for each member. If the terms have no frozen price, it finds one."""
    meters = [Metering.of(each) if isinstance(each, Reading) else each for each in readings]
    main = next((meter for meter in meters if meter.member == terms.main_meter), None)
    meters = [meter for meter in meters if meter is not main]
    trades = sorted(trades if terms.takes_trades else (), key=lambda t: (t.seller, t.buyer, t.rank))
    imports = Counter({meter.member: meter.import_wh for meter in meters})
    exports = Counter({meter.member: meter.export_wh for meter in meters})
    demand = Counter({meter.member: meter.pooled_import_wh for meter in meters})
    supply = Counter({meter.member: meter.pooled_export_wh for meter in meters})
    members = sorted({*imports, *(member for trade in trades for member in trade.pair)})
    delivered, may_trade = terms.rule == "delivered", terms.sell <= terms.top

    bought, sold, local = Counter[str](), Counter[str](), Counter[str]()
    energies = _borne_out(trades, demand, supply) if delivered else [trade.energy_wh for trade in trades]
    # Where sell is above buy, nodes are told that the two are equal. What they then agree binds neither.
    binding = not delivered and (terms.sell <= terms.buy or terms.agreed_within is not None)
    paid = [(trade, wh) for trade, wh in zip(trades, energies, strict=True) if wh and (may_trade or binding)]
    priced = []
    for trade, wh in paid:
        agreed = terms.placed(trade.price)
        priced.append((wh, terms.hold(agreed) if delivered else agreed))
        bought[trade.buyer] += wh
        sold[trade.seller] += wh
        local[trade.buyer] += wh * priced[-1][1]
        local[trade.seller] -= wh * priced[-1][1]

    taken, given = _share(terms, demand - bought, supply - sold, imports.total(), main)
    common = terms.between(+Counter(taken), +Counter(given))
    if terms.price is None or terms.local_price == "fixed":
        price = pool_price(common, demand.total(), supply.total(), priced)
    else:
        price = common.hold(terms.placed(terms.price))
    if taken:
        bought.update(taken)
        sold.update(given)
        local.update({member: wh * price for member, wh in taken.items()})
        local.subtract({member: wh * price for member, wh in given.items()})
        if late := {meter.member for meter in meters if meter.late}:
            metered = common.model_copy(update={"unmetered_wh": 0})
            fair = pool_price(metered, demand.total(), supply.total(), priced)
            sides = (given, taken) if fair < price else (taken, given)
            local.update(_late_gains(late, abs(price - fair), *sides))

    entries, rounded = {}, round_together(local, 1000)
    for member in members:
        take, give = imports[member] - bought[member], exports[member] - sold[member]
        # A contract may pass the meter. Energy bought and not used is sold on; sold and not made, bought.
        short, unused = max(-give, 0), max(-take, 0)
        netted = min(short, unused)
        buy, sell = terms.rates_of(member)
        utility = (take + unused + short - netted) * buy - (give + short + unused - netted) * sell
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
            utility_bill(terms, imports[member], exports[member], member),
        )
    if main:
        entries[main.member] = _unexplained(terms, main, entries.values())
    return Settlement(price, entries, [(trade.seller, trade.buyer, wh) for trade, wh in paid])


def utility_bill(terms: Terms, import_wh: int, export_wh: int, member: str = "") -> int:
    buy, sell = terms.rates_of(member)
    return (import_wh * buy - export_wh * sell) // 1000


def _share(
    terms: Terms, wanted: schemes.Wh, spare: schemes.Wh, import_wh: int, main: Metering | None
) -> schemes.Shared:
    if terms.split is not None:
        return schemes.as_told(terms.split, wanted, spare)
    if terms.rule != "delivered":
        return {}, {}
    if terms.scheme == "key":
        return schemes.by_key(terms, wanted, spare)
    if terms.scheme == "pooled":
        return schemes.pooled(terms, wanted, spare)
    if main is None or (main.import_wh, main.export_wh) != (main.pooled_import_wh, main.pooled_export_wh):
        return {}, {}  # Until the main meter is read, no saving is known.
    return schemes.behind_one_meter(terms, wanted, spare, import_wh - main.import_wh)


def _unexplained(terms: Terms, main: Metering, entries: Collection[Entry]) -> Entry:
    """The main meter's entry: losses and common load. With it, the entries add up to the utility's bill."""
    owed = utility_bill(terms, main.import_wh, main.export_wh) - sum(entry.utility for entry in entries)
    import_wh = main.import_wh - sum(entry.import_wh - entry.bought_wh for entry in entries)
    export_wh = main.export_wh - sum(entry.export_wh - entry.sold_wh for entry in entries)
    return Entry(import_wh, export_wh, utility=owed, utility_only=owed)


def _late_gains(late: set[str], per_wh: int, gaining: dict[str, int], losing: dict[str, int]) -> Counter[str]:
    """A member could hold its reading back until a false balance is frozen into the price.

    So what the late would gain, against the price with their readings, goes back to the other side.
    """
    owed = Counter({member: wh * per_wh for member, wh in gaining.items() if member in late})
    if total := owed.total():
        owed.subtract(apportion(total, losing))
    return owed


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
