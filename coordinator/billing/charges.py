"""What energy cost each member in a period, in whole coins, and what of it needs explaining."""

import json
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, fields
from datetime import date
from decimal import Decimal
from typing import Literal, NamedTuple

from coordinator.billing.timeline import Timeline
from coordinator.ledger import Books
from coordinator.settlement.price import talked_price
from coordinator.settlement.slot import Entry
from coordinator.settlement.terms import Terms
from protocol.amounts import MICRO, round_together

Cause = Literal[
    "own reading", "utility's reading", "neighbour's reading", "main meter's reading",
    "repriced", "remetered", "membership", "split", "losses", "peak",
]  # fmt: skip


@dataclass(frozen=True)
class Charges:
    """In the currency's smallest coin, and positive when the member pays."""

    neighbours: Decimal
    fee: Decimal
    utility: Decimal
    utility_only: Decimal  # What the utility alone would have charged.
    # Behind one connection: shares of the main meter's bill, and the parts of `fee` and `utility` from there.
    losses: Decimal
    peak: Decimal
    joint_fee: Decimal
    joint_utility: Decimal

    @classmethod
    def none(cls, digits: int) -> "Charges":
        return cls(*(to_coins(0, digits) for _ in fields(cls)))

    def __add__(self, other: "Charges") -> "Charges":
        return Charges(*(amount + getattr(other, name) for name, amount in vars(self).items()))

    def __sub__(self, other: "Charges") -> "Charges":
        return Charges(*(amount - getattr(other, name) for name, amount in vars(self).items()))

    @property
    def to_utility(self) -> Decimal:
        return self.utility + self.losses + self.peak

    @property
    def total(self) -> Decimal:
        return self.neighbours + self.fee + self.to_utility

    @property
    def joint(self) -> Decimal:
        """What the community's account collects, and passes on to the utility and the network."""
        return self.joint_fee + self.joint_utility + self.losses + self.peak


class Line(NamedTuple):
    wh: int
    amount: Decimal
    price: float | None  # The mean, per kWh, before rounding.


class Lines(NamedTuple):
    from_neighbours: Line
    to_neighbours: Line
    from_utility: Line
    to_utility: Line


class Reason(NamedTuple):
    """Why a member's amount for closed days has changed."""

    cause: Cause
    first: date
    last: date
    amount: Decimal


class Scope(NamedTuple):
    """The records that a period's bill is made of: its slots, and closed ones from `oldest` on."""

    start: int
    end: int
    before: int
    previous: int | None  # The closing of the period before.
    oldest: int

    @classmethod
    def of(
        cls, books: Books, timeline: Timeline, start: int, end: int, before: int, payable: bool
    ) -> "Scope":
        previous = next((record for record, closed in timeline.closings.items() if closed.end == start), None)
        # What was never payable does not become so by being corrected.
        return cls(start, end, before, previous, (books.netted_since(before=before) or 0) if payable else 0)


def to_coins(micro: int, digits: int) -> Decimal:
    coin = MICRO // 10**digits
    return Decimal((micro + coin // 2) // coin).scaleb(-digits)


def in_coins(entries: Mapping[str, Entry], members: list[str], digits: int) -> dict[str, Charges]:
    """Neighbours still sum to zero, totals go to the nearest coin, and the utility takes the dust."""
    coin = MICRO // 10**digits
    exact = {member: entries.get(member, Entry()) for member in members}
    local = round_together({member: entry.local for member, entry in exact.items()}, coin)
    charges = {}
    for member, entry in exact.items():
        total, fee, alone = (
            (micro + coin // 2) // coin for micro in (entry.amount, entry.fee, entry.utility_only)
        )
        coins = local[member], fee, total - local[member] - fee, alone, 0, 0, 0, 0
        charges[member] = Charges(*(Decimal(count).scaleb(-digits) for count in coins))
    return charges


def reasons(
    books: Books, timeline: Timeline, scope: Scope, totals: Mapping[str, Charges]
) -> dict[str, list[Reason]]:
    """For the changes to a member's own entries, which leave out its losses and peak charge."""
    query = """
        SELECT entries.member, coalesce(json_extract(body, '$.reason'), CASE
                WHEN source = 'meter' THEN 'own reading' WHEN source = 'utility' THEN 'utility''s reading'
                WHEN EXISTS (
                    SELECT 1 FROM readings AS main
                    WHERE main.record = records.record AND main.member = json_extract(body, '$.main_meter')
                ) THEN 'main meter''s reading'
                ELSE 'neighbour''s reading' END) AS cause,
            min(slot), max(slot), sum(local + fee + utility) AS amount
        FROM records CROSS JOIN entries USING (record)
        LEFT JOIN readings ON readings.record = entries.record AND readings.member = entries.member
        WHERE records.record > ? AND records.record < ? AND +slot >= ? AND +slot < ?
            AND entries.member IS NOT json_extract(body, '$.main_meter')
        GROUP BY entries.member, cause ORDER BY abs(amount) DESC, cause"""
    found: dict[str, list[Reason]] = defaultdict(list)
    if scope.previous is not None:
        rows = books.db.execute(query, [scope.previous, scope.before, scope.oldest, scope.start])
        for member, cause, first, last, micro in rows:
            found[member].append(
                Reason(cause, timeline.day(first), timeline.day(last), to_coins(micro, timeline.digits))
            )
    for member, (largest, *rest) in found.items():  # It takes the dust.
        whole = totals.get(member) or Charges.none(timeline.digits)
        amount = whole.total - whole.losses - whole.peak - sum(reason.amount for reason in rest)
        found[member] = [reason for reason in (largest._replace(amount=amount), *rest) if reason.amount]
    return found


def lines(
    books: Books, scope: Scope, entries: Mapping[str, Entry], charges: Mapping[str, Charges], digits: int
) -> dict[str, Lines]:
    """An entry nets what was bought and sold. Where it has both, the smaller goes at the slot's price."""
    terms = books.terms(scope.start, scope.end, before=scope.before)
    prices = [_price(books, slot, one, scope.before) for slot, one in terms.items()]
    alike = defaultdict[tuple[int, ...], list[str]](list)  # Members, by what the utility charges them.
    mixed = [one for one in terms.values() if one.own]
    for member in charges:
        alike[tuple(one.rates_of(member)[0] for one in mixed)].append(member)
    query = """
        SELECT member, total(taken), total(taken * buy / 1000.0), total(CASE
            WHEN sold = 0 THEN local WHEN bought <= sold THEN bought * price / 1000.0
            ELSE local + sold * price / 1000.0 END)
        FROM (
            SELECT member, buy, price, sum(bought_wh) AS bought, sum(sold_wh) AS sold, sum(local) AS local,
                max(sum(import_wh - bought_wh), 0)
                    + max(sum(sold_wh - export_wh) - max(sum(bought_wh - import_wh), 0), 0) AS taken
            FROM (
                SELECT json_extract(value, '$[0]') AS slot, json_extract(value, '$[1]') AS buy,
                    json_extract(value, '$[2]') AS price
                FROM json_each(?) LIMIT -1  -- So that SQLite parses a slot's JSON once, not for each entry.
            ) CROSS JOIN records USING (slot) CROSS JOIN entries USING (record)
            WHERE +record < ? AND +member IN (SELECT value FROM json_each(?)) GROUP BY slot, member)
        GROUP BY member"""
    sums: dict[str, list[float]] = {}
    for members in alike.values():
        buys = [one.rates_of(members[0])[0] for one in terms.values()]
        values = [json.dumps([*zip(terms, buys, prices, strict=True)]), scope.before, json.dumps(members)]
        sums |= {member: rest for member, *rest in books.db.execute(query, values)}
    found = {}
    for member, coins in charges.items():
        entry, (taken, utility, local) = entries.get(member, Entry()), map(round, sums.get(member, (0, 0, 0)))
        given = taken - (entry.import_wh - entry.bought_wh) + (entry.export_wh - entry.sold_wh)
        found[member] = Lines(
            *_pair(entry.bought_wh, entry.sold_wh, local, entry.local, coins.neighbours, digits),
            *_pair(taken, given, utility, entry.utility, coins.utility, digits),
        )
    return found


def _price(books: Books, slot: int, terms: Terms, before: int) -> int:
    """What was paid for pooled energy."""
    common = terms
    if terms.own:
        entries = books.totals(slot, slot + 1, before=before).items()
        common = terms.between((m for m, e in entries if e.bought_wh), (m for m, e in entries if e.sold_wh))
    if terms.price is None or terms.local_price == "fixed":
        return talked_price(common, ())
    return common.hold(terms.placed(terms.price))


def _pair(
    bought_wh: int, sold_wh: int, paid: int, net: int, billed: Decimal, digits: int
) -> tuple[Line, Line]:
    amount = to_coins(paid, digits) if sold_wh else billed
    return (
        Line(bought_wh, amount, paid / bought_wh / 1000 if bought_wh else None),
        Line(sold_wh, billed - amount, (paid - net) / sold_wh / 1000 if sold_wh else None),
    )
