"""Mending a mistyped tariff or rule, or a price made on false readings, in a live community's books."""

from contextlib import closing
from itertools import pairwise
from pathlib import Path

from coordinator.billing import BillingPeriod
from coordinator.billing.timeline import Timeline
from coordinator.ledger import Books
from coordinator.ledger.corrections import Progress, Repricing, remeter, reprice, tariffs_between
from coordinator.ledger.records import DatedTariff
from coordinator.ledger.slots import rules_of
from coordinator.notes import Notes
from coordinator.settlement.terms import Rates, Terms
from feira.pilot.charters import SettingsReader, check_members, unpriced
from feira.pilot.files.ledger import open_to_append
from feira.pilot.files.operator import CommunityFolder
from feira.pilot.files.roster import market_clock
from protocol.amounts import MICRO
from protocol.charter import Rules
from protocol.currency import far_from_usual
from protocol.errors import InputError
from protocol.tariff import SlotPrices


def remeter_days(
    ledger: Path, period: BillingPeriod, *, key_file: Path | None, dry_run: bool, progress: Progress
) -> tuple[Repricing, str]:
    with Books(ledger) if dry_run else open_to_append(ledger, key_file) as books:
        with books.snapshot():
            timeline = Timeline(books)
        return remeter(books, *timeline.slots(period), progress), timeline.opening.currency


def reprice_days(
    ledger: Path,
    period: BillingPeriod,
    *,
    key_file: Path | None,
    dry_run: bool,
    progress: Progress,
    rules: bool = False,
) -> tuple[Repricing, str]:
    """Returns the currency too. Slots that have yet to begin are the running coordinator's to price."""
    folder = CommunityFolder(ledger.parent)
    with Books(ledger) if dry_run else open_to_append(ledger, key_file) as books:
        if not folder.settings.is_file():
            raise InputError(
                "the tariff comes from community.toml, and none is beside the ledger", file=ledger
            )
        settings = SettingsReader(folder).read()
        roster = folder.read_roster() if folder.roster.is_file() else None
        now = market_clock(roster.rehearsal if roster else None).now()
        if roster:
            check_members(folder, settings, roster)
        with books.snapshot():
            timeline = Timeline(books)
            joined = [each.since for held in books.tenures().values() for each in held if each.since]
        (start, end), calendar = timeline.slots(period), timeline.calendar
        first, last = (min(joined), min(joined)) if joined and not timeline.span else timeline.settled()
        start = max(start, min([first, *joined]))
        end = min(end, max(last, calendar.slot_at(now)) + calendar.slot_seconds)
        if start >= end:
            days = f"{timeline.day(first)} to {timeline.day(last)}"
            raise InputError(
                f"the ledger has nothing in {period}", file=ledger, remedy=f"It runs from {days}."
            )
        tariffs = tariffs_between(settings.tariffs, start, end, now)
        for dated in tariffs:
            until = min(dated.until or end, last + calendar.slot_seconds)
            if dated.since < until and (name := unpriced(dated.tariff, dated.since, until)):
                raise InputError(
                    f"{name} does not cover all of {period}",
                    file=folder.settings,
                    remedy="Add those prices, or choose other days.",
                )
            _check_is_no_typo(books, dated, folder)
        others = sum(_check_rules(books, dated, settings.rules, folder, rules) for dated in tariffs)
        outcome = reprice(books, tariffs, progress, settings.rules if rules else None)
        outcome.other_rules = others
        if folder.notes.exists():
            with closing(Notes(timeline.opening.community, folder.notes)) as notes:
                for body in outcome.recorded:
                    notes.keep_dated(body)
    return outcome, timeline.opening.currency


def _check_is_no_typo(books: Books, dated: DatedTariff, folder: CommunityFolder) -> None:
    """The typo may still stand in the settings, and must not spread to days that were right."""
    with books.snapshot():
        currency, held = (
            books.opening().currency,
            books.terms(dated.since, dated.until or dated.since).values(),
        )
    tariff = dated.tariff
    prices = {"buy": (tariff.buy, [each.buy for each in held])}
    for member, lot in tariff.lots.items():
        if lot.tariff:
            had = [each.rates_of(member)[0] for each in held]
            prices[f"buy of the tariff {lot.tariff}"] = tariff.named[lot.tariff].buy, had
    if (far_from_usual(tariff.local or 0, currency) or 0) > 1:  # Neighbours may well give energy away.
        prices["local"] = tariff.local, [each.local or each.buy for each in held]
    for name, (price, had) in prices.items():
        usual = any(not far_from_usual(micro / MICRO, currency) for micro in set(had))
        if price and far_from_usual(price, currency) and usual:
            raise InputError(
                f"{name} is {price:g} a kWh, far from what is usual in {currency} "
                "and from what those days have",
                file=folder.settings,
                remedy="Put the tariff right there first.",
            )


def _check_rules(books: Books, dated: DatedTariff, rules: Rules, folder: CommunityFolder, anew: bool) -> int:
    """The tariff must fit the rules that each slot will have. Returns how many keep other ones."""
    with books.snapshot():
        held = books.terms(dated.since, dated.until or dated.since).values()
    tariff, others = dated.tariff, 0
    for own in held:
        wanted = Terms.under(rules.settlement, rules.local_price, rules.sharing, own.rates)
        terms, cause = wanted if anew else own, None
        if terms.scheme == "key" and not any(lot.share for lot in tariff.lots.values()):
            cause = 'no member has a share, which scheme = "key" needs'
        elif terms.local_price == "fixed" and tariff.local is None:
            cause = 'the tariff has no price for local_price = "fixed"'
        elif terms.rule == "contract" and tariff.is_mixed:
            cause = 'settlement = "contract" cannot honour members\' own tariffs'
        differs = rules_of(terms) != rules_of(wanted)
        if cause:
            remedy = "Those days were settled so. Add --rules to change that." if differs else "Add them."
            raise InputError(cause, file=folder.settings, remedy=remedy)
        others += differs
    return others


def unapplied_change(books: Books, period: BillingPeriod) -> str | None:
    """Says so if community.toml dates a change within the period, and the books went on as before it."""
    folder = CommunityFolder(books.path.parent)
    try:
        schedule = SettingsReader(folder).read().tariffs if folder.roster.is_file() else ()
    except InputError:  # A bill does not hang on the settings.
        return None
    with books.snapshot():
        timeline = Timeline(books)
        start, end = timeline.slots(period)
        terms = {} if period in timeline.closed else books.terms(start, end)
    for (_, before), (since, after) in pairwise(schedule):
        if slot := min((slot for slot in terms if slot >= since), default=None):
            old, new = (Rates.of(SlotPrices(each, timeline.calendar), slot) for each in (before, after))
            if terms[slot].rates == old != new:
                return (
                    f"community.toml has a change from {timeline.day(since)} that the books lack. "
                    f"Run feira ledger reprice LEDGER --start {timeline.day(slot)} --end {period.last}"
                )
    return None
