"""The live charter: community.toml, its price file and the roster, put together."""

import logging
import math
import time
from pathlib import Path
from typing import Literal, NamedTuple

from coordinator.ledger import Books
from coordinator.ledger.chronicle import Schedule, cut_to, tariff_at
from coordinator.ledger.records import Tenure
from coordinator.market import Dates
from feira.files.market.plausible import price_warnings
from feira.files.market.rules import beside
from feira.files.toml import toml_error
from feira.pilot.files.operator import CommunityFolder, OperatorFile
from feira.pilot.files.roster import Roster
from feira.pilot.files.stored import read_stored, write_stored
from protocol.calendar import DAY, Calendar
from protocol.charter import Charter, Member, Rules
from protocol.errors import InputError
from protocol.model import Model, without_controls

log = logging.getLogger(__name__)

LAST_FILING_SECONDS = 900  # How long after its last slot a member stays in the charter, to file that one.
PAST_DAYS = 2
AHEAD_DAYS = 14  # Nodes that trade among themselves have prices for this long without a coordinator.


class Settings(NamedTuple):
    file: OperatorFile
    rules: Rules  # With the first of the `tariffs`.
    tariffs: Schedule
    warnings: tuple[str, ...] = ()  # What was assumed about price files, and prices that look mistaken.

    def rules_at(self, now: float) -> Rules:
        return self.rules.model_copy(update={"tariff": tariff_at(self.tariffs, int(now))})


class Announced(Model):
    format: Literal[1] = 1
    revision: int


class SettingsReader:
    """Knows which price file was named last, even if it could not be read, so that its repair is noticed."""

    def __init__(self, folder: CommunityFolder) -> None:
        self._folder = folder
        self._prices: list[Path] = []

    def paths(self) -> list[Path]:
        return [self._folder.settings, *self._prices]

    def read(self) -> Settings:
        folder = self._folder
        file = folder.read_settings()
        changes = file.tariff_tables(folder.settings)
        tables = [file.tariff, *(table for _, table in changes)]
        self._prices = [beside(folder.settings, table.prices) for table in tables if table.prices]
        if folder.ledger.exists():
            with Books(folder.ledger) as books:
                opening = books.opening()
            for key in ("timezone", "currency", "slot_minutes"):
                if getattr(file, key) != (fixed := getattr(opening, key)):
                    cause = f"the ledger was opened with {key} = {fixed!r}, which cannot change"
                    raise toml_error(folder.settings, (key,), cause, "Put it back, or found a new community.")
        said: list[str] = []
        rules, calendar = file.rules(folder.settings, said.append), Calendar(file.timezone, file.slot_minutes)
        tariffs = [(0, rules.tariff)] + [
            (calendar.midnight(day), table.read(folder.settings, file.timezone, file.currency, said.append))
            for day, table in changes
        ]
        said += [text for _, tariff in tariffs for text in price_warnings(tariff, file.currency)]
        return Settings(file, rules, tariffs, tuple(dict.fromkeys(said)))


def compose(settings: Settings, roster: Roster, revision: int, now: float) -> Charter:
    seats = {
        member: seat
        for member, seat in roster.seats.items()
        if seat.until is None or now < seat.until + LAST_FILING_SECONDS
    }
    return Charter(
        **dict(settings.rules_at(now)),
        id=roster.community,
        revision=revision,
        coordinator_key=roster.coordinator.key,
        pace=settings.file.pace.pace(),
        members=tuple(
            Member(id=member, key=seat.node.key, connection_kw=seat.connection_kw)
            for member, seat in seats.items()
            if seat.node
        ),
        links=settings.file.links([member for member in roster.joined if member in seats]),
    )


def dates_of(settings: Settings, roster: Roster) -> Dates:
    tenures = {
        member: Tenure(name=seat.name, since=seat.since, until=seat.until)
        for member, seat in roster.seats.items()
        if seat.node
    }
    return Dates(settings.tariffs, tenures)


def next_change(settings: Settings, roster: Roster, now: float) -> float:
    """When the charter changes by itself."""
    leavings = (seat.until + LAST_FILING_SECONDS for seat in roster.seats.values() if seat.until is not None)
    moments = [*leavings, *(since for since, _ in settings.tariffs)]
    return min((moment for moment in moments if moment > now), default=math.inf)


def for_nodes(charter: Charter, now: float) -> Charter:
    """With only the prices near the present. The coordinator keeps them all, for readings that come late.

    Nodes of release 0.1 would drop a charter that has sell above buy, or a joined emoji in a name.
    """
    near = cut_to(charter.tariff, now - PAST_DAYS * DAY, now + AHEAD_DAYS * DAY).capped()
    names = {key: without_controls(getattr(charter, key)).strip() or "?" for key in ("name", "currency")}
    return charter.amended(revision=charter.revision, tariff=near, **names)


def next_revision(folder: CommunityFolder, last: int) -> int:
    """By the clock, to outlast a restored backup; and by a file, to outlast a clock that was set back."""
    try:
        if folder.announced.exists():
            last = max(last, read_stored(folder.announced, Announced).revision)
    except InputError as error:
        log.warning("%s", error)
    revision = max(last + 1, int(time.time() * 1000))
    try:
        write_stored(folder.announced, Announced(revision=revision))
    except OSError as error:
        log.warning("cannot write %s: %s", folder.announced, error.strerror)
    return revision


def stale_prices(charter: Rules, now: float) -> str | None:
    series = charter.tariff.series
    if series is None or now < series.edges[-1]:
        return None
    instead = (
        "its last day is repeated"
        if None in (charter.tariff.buy, charter.tariff.sell)
        else "buy and sell apply"
    )
    return f"the price file has run out, so {instead}"
