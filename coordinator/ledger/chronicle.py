"""The tariffs and rules by date, so that a slot is settled on those that were in force in it, however late.

A change without a date holds from the slot after the coordinator took it up.
"""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from coordinator.ledger.books import Books
from coordinator.ledger.records import NO_NODE, DatedRules, DatedTariff, MemberBody
from coordinator.settlement.terms import Rates, Terms
from protocol.calendar import DAY
from protocol.charter import Charter
from protocol.currency import far_from_usual
from protocol.tariff import PriceSeries, SlotPrices, Tariff

JUMP = 8  # A slipped decimal point gives 10, and a little less if the price has also changed.

Schedule = Sequence[tuple[int, Tariff]]  # Each tariff's first slot, in order. The first is 0.


def tariff_at(schedule: Schedule, slot: int) -> Tariff:
    return next(tariff for since, tariff in reversed(schedule) if since <= slot)


class Chronicle:
    """It follows the ledger, which another process may add to."""

    def __init__(self, books: Books) -> None:
        opening = books.opening()
        self._books, self._calendar = books, opening.calendar()
        self._currency = opening.currency
        self._tariffs: list[DatedTariff] = []
        self._rules: list[DatedRules] = []
        self._nodeless: dict[str, MemberBody] = {}
        self._read = -1
        self._prices = lru_cache(maxsize=8)(
            lambda index: SlotPrices(self._tariffs[index].tariff, self._calendar)
        )

    def terms(self, slot: int) -> Terms | None:
        """None in a ledger that no coordinator of format 2 has run on."""
        rules, index = self.rules(slot), self._tariff_index(slot)
        if rules is None or index is None:
            return None
        terms = Terms.under(
            rules.settlement, rules.local_price, rules.sharing, Rates.of(self._prices(index), slot)
        )
        awaited = sorted(
            m for m, held in self._nodeless.items() if held.covers(slot) and m != terms.main_meter
        )
        return terms.model_copy(update={"awaited": dict.fromkeys(awaited, 0)}) if awaited else terms

    def rules(self, slot: int) -> DatedRules | None:
        self._refresh()
        begun = (rules for rules in reversed(self._rules) if rules.since <= slot)
        return next((rules for rules in begun if rules.until is None or slot < rules.until), None)

    def links(self, slot: int) -> frozenset[tuple[str, str]]:
        """The pairs that could sign a trade."""
        rules = self.rules(slot)
        return rules.pairs if rules and rules.mechanism == "p2p" else frozenset()

    def ever_linked(self, pair: tuple[str, str], start: int, end: int) -> bool:
        """At some time in the span, if only under rules that later ones have replaced."""
        return pair in self.links(start) or any(
            start <= rules.since <= end and rules.mechanism == "p2p" and pair in rules.pairs
            for rules in self._rules
        )

    def tariff(self, slot: int) -> Tariff | None:
        self._refresh()
        index = self._tariff_index(slot)
        return None if index is None else self._tariffs[index].tariff

    def lacks(self, body: DatedTariff | DatedRules) -> bool:
        self._refresh()
        return body not in (self._tariffs if isinstance(body, DatedTariff) else self._rules)

    def new_rules(self, charter: Charter, first: int, now: float) -> DatedRules | None:
        """What to record, if anything, for the charter to hold from the slot `first` on."""
        wanted = DatedRules(
            since=first if self.rules(first) else 0,
            at=now,
            mechanism=charter.mechanism,
            settlement=charter.settlement,
            local_price=charter.local_price,
            links=tuple(sorted((min(link.between), max(link.between)) for link in charter.links)),
            sharing=charter.sharing,
        )
        # Rules that begin later were dated by a clock that was ahead.
        for slot in (first, *(rules.since for rules in self._rules if rules.since > first)):
            held = self.rules(slot)
            if not held or held != wanted.model_copy(update={"since": held.since, "at": held.at}):
                return wanted
        return None

    def new_tariffs(self, schedule: Schedule, first: int, now: float) -> list[DatedTariff]:
        """Likewise. It reaches further back for a first day that is news, and for prices that had run out."""
        held = self.tariff(first)
        if held is None:
            first = 0
        else:
            new = tariff_at(schedule, first)
            pairs = [
                (held, new),
                *((held.named[n], new.named[n]) for n in held.named.keys() & new.named.keys()),
            ]
            for had, series in ((old.series, fresh.series) for old, fresh in pairs):
                if had and series and series.edges[0] <= had.edges[-1] < series.edges[-1]:
                    first = min(first, had.edges[-1])
            known = {dated.since for dated in self._tariffs}
            first = min([first, *(since for since, _ in schedule if since not in known)])
        starts = sorted({first, *(since for since, _ in schedule if since > first)})
        changes = {*starts, *(dated.since for dated in self._tariffs if dated.since > first)}
        if all(_from(self.tariff(slot), slot) == _from(tariff_at(schedule, slot), slot) for slot in changes):
            return []
        return [
            DatedTariff(since=slot, at=now, tariff=cut_to(tariff_at(schedule, slot), slot)) for slot in starts
        ]

    def jump(self, dated: DatedTariff) -> str | None:
        """What is suspect about a tariff on record, beside the one that held until then."""
        before, after = self.tariff(dated.since - self._calendar.slot_seconds), dated.tariff
        if before is None:
            return None
        for name in sorted(before.named.keys() & after.named.keys()):
            if jump := self._jump(before.named[name], after.named[name], dated.since):
                return f"{jump} in the tariff {name}"
        return self._jump(before, after, dated.since)

    def _jump(self, before: Tariff, after: Tariff, since: int) -> str | None:
        old, new = (
            np.abs(SlotPrices(tariff, self._calendar).over(since, self._calendar.slots_per_day)).mean(axis=1)
            for tariff in (before, after)
        )
        levels = {"buy": (old[0], new[0]), "local_fee": (before.local_fee, after.local_fee)}
        if before.local is not None and after.local is not None:
            levels["local"] = before.local, after.local
        if not (before.series or after.series):  # What a market pays for exports is often near zero.
            levels["sell"] = old[1], new[1]
        for name, (was, becomes) in levels.items():
            jumps = 0 < JUMP * min(was, becomes) <= max(was, becomes)
            mends = (far_from_usual(was, self._currency) or 0) > 1 and not far_from_usual(
                becomes, self._currency
            )
            if (jumps and not mends) or (name == "local_fee" and was < becomes > new[0] > 0):
                when = self._calendar.local(since)
                return f"from {when:%Y-%m-%d %H:%M}, {name} goes from {was:.4g} to {becomes:.4g}"
        return None

    def _tariff_index(self, slot: int) -> int | None:
        for index in range(len(self._tariffs) - 1, -1, -1):
            dated = self._tariffs[index]
            if dated.since <= slot and (dated.until is None or slot < dated.until):
                return index
        return None

    def _refresh(self) -> None:
        (last,) = self._books.db.execute("SELECT max(record) FROM records WHERE slot IS NULL").fetchone()
        if last > self._read:
            self._tariffs += self._books.bodies(DatedTariff, after=self._read, before=last + 1).values()
            self._rules += self._books.bodies(DatedRules, after=self._read, before=last + 1).values()
            for body in self._books.bodies(MemberBody, after=self._read, before=last + 1).values():
                if body.key == NO_NODE:
                    self._nodeless[body.member] = body
                elif body.key:
                    self._nodeless.pop(body.member, None)
                elif body.member in self._nodeless:  # It has left, and its last file may yet come.
                    self._nodeless[body.member] = body
            self._read = last


def cut_to(tariff: Tariff, start: float, end: float = np.inf) -> Tariff:
    """With only the prices of a span. Past either end a series repeats its nearest day, so that stays."""
    if tariff.named:
        named = {name: cut_to(each, start, end) for name, each in tariff.named.items()}
        tariff = tariff.model_copy(update={"named": named})
    series = tariff.series
    if series is None:
        return tariff
    edges = np.array(series.edges)
    first = max(int(np.searchsorted(edges, min(start, edges[-1] - DAY), side="right")) - 1, 0)
    last = min(int(np.searchsorted(edges, max(end, edges[0] + DAY))), len(series.buy))
    part = PriceSeries(
        edges=series.edges[first : last + 1], buy=series.buy[first:last], sell=series.sell[first:last]
    )
    return tariff.model_copy(update={"series": part})


def _from(tariff: Tariff | None, slot: int) -> Tariff | None:
    return tariff and cut_to(tariff, slot)
