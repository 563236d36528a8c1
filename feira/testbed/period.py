"""The stretch of time that a run covers, and each member's data over it."""

import math
from dataclasses import dataclass
from datetime import date, timedelta
from functools import cached_property

import numpy as np

from feira.testbed.community import Community, Member
from feira.testbed.homes.uses import Course
from node.devices import Outlook
from node.planning.history import DAYS
from protocol.calendar import DAY, Calendar
from protocol.errors import InputError
from protocol.model import MAX_KW, Vector
from protocol.tariff import SlotPrices

LONGEST_GAP_DAYS = 7  # Shorter gaps are filled, with a warning.


@dataclass(frozen=True)
class Period:
    """`slots` slots from `start`, each of `beats` equal intervals of data."""

    community: Community
    calendar: Calendar
    start: int
    slots: int
    beats: int

    @property
    def end(self) -> int:
        return self.start + self.slots * self.calendar.slot_seconds

    @property
    def interval_seconds(self) -> int:
        return self.calendar.slot_seconds // self.beats

    @cached_property
    def prices(self) -> tuple[Vector, Vector]:
        """Buy and sell, for each slot, under the common tariff."""
        return SlotPrices(self.community.rules.tariff, self.calendar).over(self.start, self.slots)

    def prices_of(self, member: Member) -> tuple[Vector, Vector]:
        name = self.community.rules.tariff.lot(member.id).tariff
        return self._named_prices[name] if name else self.prices

    @cached_property
    def _named_prices(self) -> dict[str, tuple[Vector, Vector]]:
        named = SlotPrices(self.community.rules.tariff, self.calendar).named
        return {name: prices.over(self.start, self.slots) for name, prices in named.items()}

    def data(self, member: Member) -> Vector:
        """Load and solar in kWh, as two rows with a column for each interval."""
        return _series(member, self.start, self.interval_seconds, self.slots * self.beats)

    def outlook(self, member: Member) -> Outlook:
        """The whole period as it really is, with the member's devices as they start."""
        (load, pv), stored, courses = (
            self.data(member),
            member.preferences.initial_state(),
            self.courses(member),
        )
        hours = np.full(len(load), self.interval_seconds / 3600)
        demands = {
            device.name: device.feasible(courses[device.name].demand, stored[device.name], hours)
            for device in member.preferences.reservoirs
        }
        return Outlook(hours, load, pv, stored, demands=demands)

    def courses(self, member: Member) -> dict[str, Course]:
        edges = self.start + self.interval_seconds * np.arange(self.slots * self.beats + 1.0)
        return {
            device.name: member.uses[device.name].course(device, edges)
            for device in member.preferences.reservoirs
        }

    def history(self, member: Member) -> tuple[int, Vector]:
        """The first slot of what the member's node knows at the start, and load and solar for each slot."""
        step = self.calendar.slot_seconds
        count = min(self.start - member.profile.start, (DAYS - 2) * DAY) // step if member.profile else 0
        return self.start - count * step, _series(member, self.start - count * step, step, count)


def _series(member: Member, start: int, step: int, count: int) -> Vector:
    if member.profile is None or not count:
        return np.zeros((2, count))
    values = np.array(member.profile.series(start, step, count)) * [[member.load_scale], [member.pv_scale]]
    if values.max() * 3600 / step > MAX_KW / 2:
        cause = (
            f"{member.id} reaches {values.max() * 3600 / step:,.0f} kW, past the limit of {MAX_KW / 2:,.0f}"
        )
        raise InputError(cause, file=member.source, remedy="Check the file's unit, and the member's scales.")
    return np.asarray(values)


def choose_period(
    community: Community,
    *,
    start: date | str | None = None,
    days: int | None = None,
    hours: int | None = None,
    whole_slots: bool = False,
) -> Period:
    """By default, all that the members' data share. With `whole_slots`, finer data are summed."""
    community.check()
    rules = community.rules
    calendar = Calendar(rules.timezone, rules.slot_minutes)
    step, start = calendar.slot_seconds, start or community.start
    spans = [(m.source or m.id, m.profile.start, m.profile.end) for m in community.members if m.profile]
    for member in community.members:
        spans += [
            (f"the draws of {member.id}", *span) for use in member.uses.values() if (span := use.span())
        ]
    spans += [("the price file", series.edges[0], series.edges[-1]) for series in rules.tariff.all_series]
    for name, length in (("--days", days), ("--hours", hours)):
        if length is not None and not 1 <= length <= 100_000:
            raise InputError(f"{name} is {length}", remedy="Give a number from 1 to 100,000.")
    if not spans and (start is None or not (days or hours)):
        raise InputError("no member has data", remedy="Give a member data, or give --start and a length.")

    if start is not None:
        first = calendar.midnight(_date(start))
    else:
        first = calendar.slot_at(max(begin for _, begin, _ in spans) + step - 1)
        if days and first > calendar.midnight(today := calendar.local(first).date()):
            first = calendar.midnight(today + timedelta(days=1))
    if days:
        end = calendar.midnight(calendar.local(first).date() + timedelta(days=int(days)))
    else:
        end = (
            first + int(hours) * 3600
            if hours
            else max(calendar.slot_at(min(stop for _, _, stop in spans)), first + step)
        )

    def when(moment: int) -> str:
        return f"{calendar.local(moment):%Y-%m-%d %H:%M}"

    for name, begin, stop in spans:
        if begin > first or stop < end:
            raise InputError(
                f"{name} does not cover the period from {when(first)} to {when(end)}: "
                f"it runs from {when(begin)} to {when(stop)}",
                remedy="Choose a period that all the files share.",
            )
    finest = step
    for member in community.members:
        if member.profile:
            finest = min(finest, member.profile.interval_seconds)
            since, seconds = member.profile.longest_gap(first, end)
            if seconds > LONGEST_GAP_DAYS * DAY or seconds >= end - first:
                cause = (
                    f"it does not cover the period: {seconds / DAY:.1f} days are missing from {when(since)}"
                )
                raise InputError(cause, file=member.source, remedy="Choose a period before or after the gap.")
    minutes = math.gcd(rules.slot_minutes, max(finest // 60, 1))
    return Period(
        community, calendar, first, (end - first) // step, 1 if whole_slots else rules.slot_minutes // minutes
    )


def _date(start: date | str) -> date:
    try:
        day = date.fromisoformat(start) if isinstance(start, str) else start
    except ValueError:
        raise InputError(f"the start {start!r} is not a date", remedy="Write it like 2026-01-31.") from None
    if not 1971 <= day.year <= 2200:
        raise InputError(f"the start {day} is out of range", remedy="Give a date from 1971 to 2200.")
    return day
