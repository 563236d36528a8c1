"""Imports a folder of the utility's files into a live community's books, with or without a coordinator."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from pathlib import Path

from coordinator import registry
from coordinator.billing.timeline import ONE_DAY, BillingPeriod
from coordinator.ledger import Ledger
from coordinator.ledger.chronicle import Chronicle, tariff_at
from coordinator.ledger.corrections import Progress, Registers
from coordinator.ledger.imports import BySlot, Imported, import_readings
from coordinator.ledger.records import DatedTariff
from coordinator.ledger.slots import rules_of
from coordinator.notes import Notes
from coordinator.settlement.terms import Rates, Terms
from feira.files.meter import MeterOptions
from feira.files.text import counted
from feira.pilot.charters import Settings, SettingsReader, check_members, compose, dates_of, unpriced
from feira.pilot.files.ledger import open_or_create, own_key
from feira.pilot.files.operator import CommunityFolder
from feira.pilot.files.roster import Roster, market_clock
from feira.pilot.service import is_running, locked
from feira.treasury.downloads import Download, read_downloads
from protocol.calendar import Calendar
from protocol.errors import InputError
from protocol.signing import Signer
from protocol.tariff import SlotPrices

MARKETS_SECONDS = 3600  # Slots as recent as this are left to the market, which knows what was negotiated.

Warn = Callable[[str], None]


@dataclass(frozen=True)
class Import:
    days: BillingPeriod
    downloads: dict[str, Download]  # Within each membership.
    outcome: Imported


def import_folder(
    ledger: Path,
    files: Path,
    options: MeterOptions,
    *,
    period: BillingPeriod,
    key_file: Path | None,
    dry_run: bool,
    accept_assumptions: bool,
    warn: Warn,
    progress: Progress,
) -> Import:
    """All is read and checked before the first reading is booked."""
    folder = CommunityFolder.open(ledger.parent)
    if ledger.name != folder.ledger.name:
        raise InputError("this is not the community's ledger", file=ledger, remedy=f"Name {folder.ledger}.")
    roster, settings = folder.read_roster(), SettingsReader(folder).read()
    signer, now = own_key(folder, roster, key_file), market_clock(roster.rehearsal).now()
    calendar = settings.file.calendar
    check_members(folder, settings, roster)
    for text in settings.warnings:
        warn(text)
    start, end = (calendar.midnight(day) for day in (period.first, period.last + ONE_DAY))
    downloads = read_downloads(
        files,
        {member: seat.meters for member, seat in roster.members.items()},
        options,
        calendar,
        range(start, min(end, calendar.slot_at(now - MARKETS_SECONDS))),
        accept_assumptions=accept_assumptions or dry_run,
        warn=warn,
        progress=lambda done, total: progress(done, 4 * total),
    )
    with _books(folder, settings, roster, signer, now, keep=not dry_run, warn=warn) as books:
        with books.snapshot():
            readings = _within_memberships(books, downloads, roster, calendar, warn)
            _check_terms(books, readings, folder, settings, calendar, warn)
            _check_main_meter(books, readings, files, calendar, warn)
        outcome = import_readings(
            books, readings, keep=not dry_run, progress=lambda done, n: progress(n + 3 * done, 4 * n)
        )
    days = BillingPeriod(*(calendar.local(slot).date() for slot in (min(readings), max(readings))))
    if outcome.late:
        warn(
            f"Readings of {', '.join(sorted(outcome.late))} came after their slots' local price was made. "
            f"To make it anew: {_reprice(days)} --local-price"
        )
    return Import(days, downloads, outcome)


@contextmanager
def _books(
    folder: CommunityFolder,
    settings: Settings,
    roster: Roster,
    signer: Signer,
    now: float,
    *,
    keep: bool,
    warn: Warn,
) -> Iterator[Ledger]:
    """With members and terms on record. Unless a coordinator runs, all that follows is one transaction."""
    running, charter = is_running(folder.path, "coordinator"), compose(settings, roster, 0, now)
    with ExitStack() as stack:
        if not running:
            stack.enter_context(locked(folder.path, "coordinator"))
        if not folder.ledger.exists():
            if folder.notes.exists():
                remedy = "Restore it from a backup. To start the books again, delete notes.db too."
                raise InputError(
                    "the ledger is missing, although a coordinator has run", file=folder.ledger, remedy=remedy
                )
            # A ledger fixes the time zone, currency and slots, which a failed first try may have had wrong.
            stack.push(lambda failure, *_: folder.ledger.unlink(True) if failure or not keep else None)
        ledger = stack.enter_context(open_or_create(folder, roster, charter, signer))
        notes = Notes(charter.id, folder.notes if folder.notes.exists() else None)
        stack.enter_context(closing(notes))
        with ledger.transaction(keep=keep):
            chronicle, since = Chronicle(ledger), now if running else registry.first_unsettled(ledger)
            registry.restore(ledger, chronicle, notes)
            bodies = registry.record(ledger, chronicle, charter, dates_of(settings, roster), since, now)
            for body in bodies:
                if isinstance(body, DatedTariff) and body.since and (jump := chronicle.jump(body)):
                    warn(f"Is the tariff mistyped? {jump}.")
            if not running:
                yield ledger
        for body in bodies if keep else ():
            notes.keep_dated(body)
        if running:
            yield ledger


def _within_memberships(
    books: Ledger, downloads: dict[str, Download], roster: Roster, calendar: Calendar, warn: Warn
) -> BySlot:
    """Also drops the other readings from the `downloads`."""
    tenures = books.tenures()
    readings: dict[int, dict[str, Registers]] = {}
    for member, download in downloads.items():
        held, seat = tenures.get(member, []), roster.seats[member]
        outside = [slot for slot in download.by_slot if not any(each.covers(slot) for each in held)]
        if outside:
            early = seat.nodeless and min(outside) < (seat.since or 0)
            mend = f"If it was a member by then: feira enroll {member} --since "
            remedy = mend + str(calendar.local(min(outside)).date()) if early else "Check its days."
            if early and len(outside) == len(download.by_slot):
                cause = f"all readings of {member} lie outside its membership"
                raise InputError(cause, file=download.files[0], remedy=remedy)
            warn(f"Left out {counted(len(outside), 'slot')} outside the membership of {member}. {remedy}")
        for slot in outside:
            del download.by_slot[slot]
        for slot, registers in download.by_slot.items():
            readings.setdefault(slot, {})[member] = registers
        most_wh = max((wh or 0 for each in download.by_slot.values() for wh in each), default=0)
        if (kw := most_wh * 3.6 / calendar.slot_seconds) > 1.05 * seat.connection_kw:
            warn(f"{member} reaches {kw:,.0f} kW on a connection of {seat.connection_kw:g}. Check the unit.")
    if not readings:
        raise InputError("no reading lies within a membership", remedy="feira enroll --list shows the days.")
    first, last = min(readings), max(readings)
    if absent := [
        member
        for member, seat in roster.members.items()
        if seat.nodeless
        and member not in downloads
        and (seat.since or 0) <= last
        and (seat.until is None or first < seat.until)
        and not books.slots_of(member, first, last + 1)
    ]:
        warn(f"There is no file for {', '.join(absent)}. Import it before you close these days.")
    return readings


def _check_terms(
    books: Ledger,
    readings: BySlot,
    folder: CommunityFolder,
    settings: Settings,
    calendar: Calendar,
    warn: Warn,
) -> None:
    """Those on record count. They are not always the ones that community.toml now gives those days."""
    chronicle, rules, settled = (
        Chronicle(books),
        settings.rules,
        books.terms(min(readings), max(readings) + 1),
    )
    prices = [(since, SlotPrices(tariff, calendar)) for since, tariff in settings.tariffs]
    other = []
    for slot in sorted(readings):
        day, end = calendar.local(slot).date(), slot + calendar.slot_seconds
        rates = Rates.of(next(each for since, each in reversed(prices) if since <= slot), slot)
        wanted = Terms.under(rules.settlement, rules.local_price, rules.sharing, rates)
        held, tariff = settled.get(slot) or chronicle.terms(slot), chronicle.tariff(slot)
        if held is None:
            remedy = "Stop the coordinator, and import again."
            raise InputError(f"the ledger has no terms for {day}", file=books.path, remedy=remedy)
        if (rules_of(held), held.rates) != (rules_of(wanted), rates):
            other.append(day)
        if slot in settled or tariff is None:
            continue
        reprice = f"community.toml has since changed, so run {_reprice(BillingPeriod(day, day))} --rules"
        reprice += ", up to the last such day."
        if name := unpriced(tariff, slot, end):
            mended = not unpriced(tariff_at(settings.tariffs, slot), slot, end)
            remedy = reprice if mended else "Add those prices, or choose days with --start and --end."
            cause = f"{name} does not cover {calendar.local(slot):%Y-%m-%d %H:%M}"
            raise InputError(cause, file=folder.settings, remedy=remedy)
        if held.scheme == "key" and not held.shares:
            remedy = 'Give each a [[member]] table, as in id = "home-01" and share = 0.25.'
            cause = f'under scheme = "key", no member has a share on {day}'
            mended = bool(wanted.shares) or wanted.scheme != "key"
            raise InputError(cause, file=folder.settings, remedy=reprice if mended else remedy)
    if other:
        warn(
            f"The ledger has other terms for {counted(len(other), 'slot')} than community.toml now gives. "
            f"If the file is right for those days: {_reprice(BillingPeriod(other[0], other[-1]))} --rules"
        )


def _check_main_meter(books: Ledger, readings: BySlot, files: Path, calendar: Calendar, warn: Warn) -> None:
    chronicle = Chronicle(books)
    meters = {slot: rules.sharing.main_meter for slot in readings if (rules := chronicle.rules(slot))}
    for main in filter(None, set(meters.values())):
        read = books.slots_of(main, min(readings), max(readings) + 1)
        due = [slot for slot, meter in meters.items() if meter == main]
        if silent := [
            slot for slot in due if slot not in read and readings[slot].get(main, (None,))[0] is None
        ]:
            cause = (
                f"main meter, {main}, has no reading of its import in {counted(len(silent), 'slot')} "
                f"from {calendar.local(min(silent)):%Y-%m-%d %H:%M}"
            )
            if len(silent) == len(due):
                raise InputError(f"the {cause}", file=files, remedy="Put its file in the folder.")
            warn(f"The {cause}. Nothing is shared in those until it has.")


def _reprice(days: BillingPeriod) -> str:
    return f"feira ledger reprice LEDGER --start {days.first} --end {days.last}"
