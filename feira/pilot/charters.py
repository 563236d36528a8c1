"""The live charter: community.toml, its price file and the roster, put together."""

import logging
import math
import shlex
import time
from datetime import date
from pathlib import Path
from typing import Literal, NamedTuple

from coordinator.ledger import Books
from coordinator.ledger.chronicle import Schedule, cut_to, tariff_at
from coordinator.ledger.records import Tenure
from coordinator.registry import Dates
from feira.files.market.plausible import price_warnings
from feira.files.market.rules import beside
from feira.files.toml import toml_error
from feira.pilot.files.operator import CommunityFolder, OperatorFile
from feira.pilot.files.roster import Roster
from feira.pilot.files.stored import read_stored, write_stored
from protocol.calendar import DAY
from protocol.charter import Charter, Member, Rules
from protocol.errors import InputError
from protocol.messages import OwnTerms
from protocol.model import Model, without_controls
from protocol.tariff import Tariff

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
        by_day = file.tables_by_day(folder.settings)
        tables = [table for common, named, _ in by_day.values() for table in (common, *named.values())]
        self._prices = [
            *dict.fromkeys(beside(folder.settings, table.prices) for table in tables if table.prices)
        ]
        if folder.ledger.exists():
            with Books(folder.ledger) as books:
                opening = books.opening()
            for key in ("timezone", "currency", "slot_minutes"):
                if getattr(file, key) != (fixed := getattr(opening, key)):
                    cause = f"the ledger was opened with {key} = {fixed!r}, which cannot change"
                    raise toml_error(folder.settings, (key,), cause, "Put it back, or found a new community.")
        said: list[str] = []
        rules = {
            0 if day == date.min else file.calendar.midnight(day): file.rules_with(
                folder.settings, *each, said.append
            )
            for day, each in by_day.items()
        }
        tariffs = [(since, each.tariff) for since, each in rules.items()]
        for tariff in (one for _, common in tariffs for one in (common, *common.named.values())):
            said += price_warnings(tariff, file.currency)
        return Settings(file, rules[0], tariffs, tuple(dict.fromkeys(said)))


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
        for member, seat in roster.members.items()
    }
    nodeless = frozenset(member for member, seat in roster.seats.items() if seat.nodeless)
    return Dates(settings.tariffs, tenures, nodeless)


def check_members(folder: CommunityFolder, settings: Settings, roster: Roster) -> None:
    """Before money moves on the settings. A mistyped id would cost its member a tariff or a share."""
    file, known = settings.file, set(roster.seats)
    if folder.ledger.exists():
        with Books(folder.ledger) as books, books.snapshot():
            known |= books.member_keys().keys()
    named: dict[tuple[str | int, ...], str | None] = {("sharing", "main_meter"): file.sharing.main_meter}
    named |= {("member", index, "id"): table.id for index, table in enumerate(file.member)}
    for place, member in named.items():
        if member is not None and member not in known:
            remedy = f"Check the id, or run: feira enroll {shlex.quote(member)} --no-node --since YYYY-MM-DD"
            raise toml_error(folder.settings, place, f"{member!r} is not enrolled", remedy)
    if any(seat.nodeless for seat in roster.seats.values()):
        check_takes_nodeless(folder, file)


def check_takes_nodeless(folder: CommunityFolder, file: OperatorFile) -> None:
    if file.settlement == "contract":
        cause = 'settlement = "contract" pays only agreed trades, and a member without a node makes none'
        raise toml_error(folder.settings, ("settlement",), cause, 'Use settlement = "delivered".')


def unpriced(tariff: Tariff, start: int, end: int) -> str | None:
    """Names a price file that does not cover a span, unless its tariff has prices to fall back on."""
    for name, each in {"": tariff, **tariff.named}.items():
        if each.series and None in (each.buy, each.sell) and not each.series.covers(start, end):
            return f"the price file of the tariff {name}" if name else "the price file"
    return None


def next_change(settings: Settings, roster: Roster, now: float) -> float:
    """When the charter changes by itself."""
    leavings = (seat.until + LAST_FILING_SECONDS for seat in roster.seats.values() if seat.until is not None)
    moments = [*leavings, *(since for since, _ in settings.tariffs)]
    return min((moment for moment in moments if moment > now), default=math.inf)


def for_nodes(charter: Charter, now: float) -> Charter:
    """With only the prices near the present. The coordinator keeps them all, for readings that come late.

    Nodes of release 0.1 would drop a charter that has sell above buy, or a joined emoji in a name.
    """
    names = {key: without_controls(getattr(charter, key)).strip() or "?" for key in ("name", "currency")}
    public = charter.public()
    return public.amended(revision=charter.revision, tariff=_near(public.tariff, now), **names)


def terms_for_nodes(charter: Charter, now: float) -> list[OwnTerms]:
    """What each node alone is told. They go out before the charter of their revision."""
    told = (OwnTerms.of(charter, member) for member in charter.roster if charter.special)
    return [each.model_copy(update={"tariff": _near(each.tariff, now)}) for each in told]


def _near(tariff: Tariff, now: float) -> Tariff:
    return cut_to(tariff, now - PAST_DAYS * DAY, now + AHEAD_DAYS * DAY).capped()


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
    for name, tariff in {"": charter.tariff, **charter.tariff.named}.items():
        if tariff.series and now >= tariff.series.edges[-1]:
            instead = (
                "its last day is repeated" if None in (tariff.buy, tariff.sell) else "buy and sell apply"
            )
            return f"the price file {name and f'of the tariff {name} '}has run out, so {instead}"
    return None
