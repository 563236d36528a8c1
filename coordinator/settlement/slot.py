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
    meters = {
        m.member: m for m in (each if isinstance(each, Metering) else Metering.of(each) for each in readings)
    }
    main = meters.pop(terms.main_meter, None) if terms.main_meter else None
    trades = sorted(trades if terms.takes_trades else (), key=lambda t: (t.seller, t.buyer, t.rank))
    demand = {member: meter.pooled_import_wh for member, meter in meters.items()}
    supply = {member: meter.pooled_export_wh for member, meter in meters.items()}
    members = sorted({*meters, *(member for trade in trades for member in trade.pair)})
    delivered, may_trade = terms.rule == "delivered", terms.sell <= terms.top

    bought, sold, local = (dict.fromkeys(members, 0) for _ in range(3))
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

    wanted, spare = _less(demand, bought), _less(supply, sold)
    taken, given = _share(terms, wanted, spare, sum([meter.import_wh for meter in meters.values()]), main)
    common = terms.between((m for m, wh in taken.items() if wh > 0), (m for m, wh in given.items() if wh > 0))
    totals = sum(demand.values()), sum(supply.values())
    if terms.price is None or terms.local_price == "fixed":
        price = pool_price(common, *totals, priced)
    else:
        price = common.hold(terms.placed(terms.price))
    if taken:
        for member, wh in taken.items():
            bought[member] += wh
            local[member] += wh * price
        for member, wh in given.items():
            sold[member] += wh
            local[member] -= wh * price
        if late := {member for member, meter in meters.items() if meter.late}:
            fair = pool_price(common.model_copy(update={"unmetered_wh": 0}), *totals, priced)
            sides = (given, taken) if fair < price else (taken, given)
            for member, gain in _late_gains(late, abs(price - fair), *sides).items():
                local[member] += gain

    entries, rounded = {}, round_together(local, 1000)
    for member in members:
        meter, (buy, sell) = meters.get(member), terms.rates_of(member)
        import_wh, export_wh = (meter.import_wh, meter.export_wh) if meter else (0, 0)
        take, give = import_wh - bought[member], export_wh - sold[member]
        if take < 0 or give < 0:
            # A contract may pass the meter. Energy bought and not used is sold on; sold and not made, bought.
            short, unused = max(-give, 0), max(-take, 0)
            take, give = (each + max(short, unused) for each in (take, give))
        # Until its reading comes, a member is taken to have kept its contract.
        utility = take * buy - give * sell if meter else 0
        fee = bought[member] * terms.fee
        # The total is rounded down, like the bill that it must not pass. The utility's part takes the dust.
        amount = (local[member] + fee + utility) // 1000
        to_neighbours = rounded[member]
        entries[member] = Entry(
            import_wh,
            export_wh,
            bought[member],
            sold[member],
            to_neighbours,
            fee // 1000,
            amount - to_neighbours - fee // 1000,
            utility_bill(terms, import_wh, export_wh, member),
        )
    if main:
        entries[main.member] = _unexplained(terms, main, entries.values())
    return Settlement(price, entries, [(trade.seller, trade.buyer, wh) for trade, wh in paid])


def utility_bill(terms: Terms, import_wh: int, export_wh: int, member: str = "") -> int:
    buy, sell = terms.rates_of(member)
    return (import_wh * buy - export_wh * sell) // 1000


def _less(amounts: schemes.Wh, used: schemes.Wh) -> dict[str, int]:
    return {member: left for member, wh in amounts.items() if (left := wh - used[member]) > 0}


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


def _borne_out(trades: list[Trade], imports: schemes.Wh, exports: schemes.Wh) -> list[int]:
    """Where a member took or delivered less than it agreed, all its trades shrink in proportion."""
    to_buy, to_sell = Counter[str](), Counter[str]()
    for trade in trades:
        to_buy[trade.buyer] += trade.energy_wh
        to_sell[trade.seller] += trade.energy_wh
    return [
        min(
            trade.energy_wh,
            trade.energy_wh * imports.get(trade.buyer, 0) // max(to_buy[trade.buyer], 1),
            trade.energy_wh * exports.get(trade.seller, 0) // max(to_sell[trade.seller], 1),
        )
        for trade in trades
    ]
