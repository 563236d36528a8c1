"""Mending a mistyped tariff, or a price made on false readings, in a live community's books."""

from contextlib import closing
from pathlib import Path

from coordinator.billing import BillingPeriod
from coordinator.billing.timeline import Timeline
from coordinator.ledger import Books
from coordinator.ledger.corrections import Progress, Repricing, remeter, reprice, tariffs_between
from coordinator.ledger.records import DatedTariff
from coordinator.notes import Notes
from feira.pilot.charters import SettingsReader
from feira.pilot.files.ledger import open_to_append
from feira.pilot.files.operator import CommunityFolder
from feira.pilot.files.roster import market_clock
from protocol.amounts import MICRO
from protocol.currency import far_from_usual
from protocol.errors import InputError


def remeter_days(
    ledger: Path, period: BillingPeriod, *, key_file: Path | None, dry_run: bool, progress: Progress
) -> tuple[Repricing, str]:
    with Books(ledger) if dry_run else open_to_append(ledger, key_file) as books:
        with books.snapshot():
            timeline = Timeline(books)
        return remeter(books, *timeline.slots(period), progress), timeline.opening.currency


def reprice_days(
    ledger: Path, period: BillingPeriod, *, key_file: Path | None, dry_run: bool, progress: Progress
) -> tuple[Repricing, str]:
    """Returns the currency too. Slots that have yet to begin are the running coordinator's to price."""
    folder = CommunityFolder(ledger.parent)
    with Books(ledger) if dry_run else open_to_append(ledger, key_file) as books:
        if not folder.settings.is_file():
            raise InputError(
                "the tariff comes from community.toml, and none is beside the ledger", file=ledger
            )
        schedule = SettingsReader(folder).read().tariffs
        now = market_clock(folder.read_roster().rehearsal if folder.roster.is_file() else None).now()
        with books.snapshot():
            timeline = Timeline(books)
            joined = [each.since for held in books.tenures().values() for each in held if each.since]
        (start, end), (first, last), calendar = timeline.slots(period), timeline.settled(), timeline.calendar
        start = max(start, min([first, *joined]))
        end = min(end, max(last, calendar.slot_at(now)) + calendar.slot_seconds)
        if start >= end:
            days = f"{timeline.day(first)} to {timeline.day(last)}"
            raise InputError(
                f"the ledger has nothing in {period}", file=ledger, remedy=f"It runs from {days}."
            )
        tariffs = tariffs_between(schedule, start, end, now)
        for dated in tariffs:
            series, until = dated.tariff.series, min(dated.until or end, last + calendar.slot_seconds)
            if (
                series
                and dated.since < until
                and not series.covers(dated.since, until)
                and dated.tariff.buy is None
            ):
                raise InputError(
                    f"the price file does not cover all of {period}",
                    file=folder.settings,
                    remedy="Add those prices, or choose other days.",
                )
            _check_is_no_typo(books, dated, folder)
        outcome = reprice(books, tariffs, progress)
        if folder.notes.exists():
            with closing(Notes(timeline.opening.community, folder.notes)) as notes:
                for dated in outcome.recorded:
                    notes.keep_dated(dated)
    return outcome, timeline.opening.currency


def _check_is_no_typo(books: Books, dated: DatedTariff, folder: CommunityFolder) -> None:
    """The typo may still stand in the settings, and must not spread to days that were right."""
    with books.snapshot():
        currency, held = (
            books.opening().currency,
            books.terms(dated.since, dated.until or dated.since).values(),
        )
    buy = dated.tariff.buy
    if (
        buy
        and far_from_usual(buy, currency)
        and any(not far_from_usual(t.buy / MICRO, currency) for t in held)
    ):
        raise InputError(
            f"buy is {buy:g} a kWh, far from what is usual in {currency} and from what those days have",
            file=folder.settings,
            remedy="Put the tariff right there first.",
        )
