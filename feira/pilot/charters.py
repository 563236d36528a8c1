"""The live charter: community.toml, its price file and the roster, put together."""

import logging
import time
from bisect import bisect_left, bisect_right
from pathlib import Path
from typing import Literal, NamedTuple

from coordinator.ledger import Books
from feira.files.market.rules import beside
from feira.files.toml import toml_error
from feira.pilot.files.operator import CommunityFolder, OperatorFile
from feira.pilot.files.roster import Roster
from feira.pilot.files.stored import read_stored, write_stored
from protocol.calendar import DAY
from protocol.charter import Charter, Member, Rules
from protocol.errors import InputError
from protocol.model import Model
from protocol.tariff import PriceSeries

log = logging.getLogger(__name__)

PAST_DAYS = 2
AHEAD_DAYS = 14  # Nodes that trade among themselves have prices for this long without a coordinator.


class Settings(NamedTuple):
    file: OperatorFile
    rules: Rules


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
        self._prices = [beside(folder.settings, file.tariff.prices)] if file.tariff.prices else []
        if folder.ledger.exists():
            with Books(folder.ledger) as books:
                opening = books.opening()
            for key in ("timezone", "currency", "slot_minutes"):
                if getattr(file, key) != (fixed := getattr(opening, key)):
                    cause = f"the ledger was opened with {key} = {fixed!r}, which cannot change"
                    raise toml_error(folder.settings, (key,), cause, "Put it back, or found a new community.")
        return Settings(file, file.rules(folder.settings))


def compose(settings: Settings, roster: Roster, revision: int) -> Charter:
    return Charter(
        **dict(settings.rules),
        id=roster.community,
        revision=revision,
        coordinator_key=roster.coordinator.key,
        pace=settings.file.pace.pace(),
        members=tuple(
            Member(id=member, key=seat.node.key, connection_kw=seat.connection_kw)
            for member, seat in roster.seats.items()
            if seat.node
        ),
        links=settings.file.links(roster.joined),
    )


def for_nodes(charter: Charter, now: float) -> Charter:
    """With only the prices near the present. The coordinator keeps them all, for readings that come late."""
    series = charter.tariff.series
    if series is None:
        return charter
    edges = series.edges
    # Beyond either end a series repeats its nearest day, so that day must stay.
    start = min(now, edges[-1]) - PAST_DAYS * DAY
    end = max(now, edges[0]) + AHEAD_DAYS * DAY
    first, last = max(bisect_right(edges, start) - 1, 0), min(bisect_left(edges, end), len(series.buy))
    near = PriceSeries(
        edges=edges[first : last + 1], buy=series.buy[first:last], sell=series.sell[first:last]
    )
    return charter.amended(
        revision=charter.revision, tariff=charter.tariff.model_copy(update={"series": near})
    )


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
