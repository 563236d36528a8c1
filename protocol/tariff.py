"""What the utility charges and pays: flat, by time of use, or from a series of prices."""

import re
from bisect import bisect_right
from collections.abc import Container
from datetime import date
from functools import cache, lru_cache
from itertools import chain, pairwise
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import AfterValidator, Field, model_validator

from protocol.calendar import DAY, Calendar
from protocol.model import Charge, Grown, Model, Name, Price, Vector


def _minute(text: str) -> int:
    match = re.fullmatch(r"(\d{1,2}):([0-5]\d)", text)
    if not match or (minute := int(match[1]) * 60 + int(match[2])) > 24 * 60:
        raise ValueError(f'{text!r} is not a time of day like "18:00"')
    return minute


def _time_of_day(text: str) -> str:
    _minute(text)
    return text


@cache
def public_holidays(region: str) -> Container[date]:
    """For a country like "BR", or a part of one like "BR-SP"."""
    import holidays

    country, _, part = region.upper().partition("-")
    try:
        return holidays.country_holidays(country, subdiv=part or None)
    except NotImplementedError:
        raise ValueError(f'no holidays are known for {region!r}; use a code like "BR" or "BR-SP"') from None


def _region(region: str) -> str:
    public_holidays(region)
    return region


Region = Annotated[str, AfterValidator(_region)]


class TariffPeriod(Model):
    days: Literal["weekdays", "weekends", "all"] = "all"
    months: tuple[Annotated[int, Field(ge=1, le=12)], ...] = ()
    start: Annotated[str, AfterValidator(_time_of_day)] = Field("00:00", alias="from")
    end: Annotated[str, AfterValidator(_time_of_day)] = Field("24:00", alias="to")
    buy: Price | None = None
    sell: Price | None = None

    @model_validator(mode="after")
    def _means_something(self) -> Self:
        if self.buy is None and self.sell is None:
            raise ValueError("a period needs buy, sell or both")
        if _minute(self.start) == _minute(self.end):
            raise ValueError('from and to are equal; for the whole day write "00:00" and "24:00"')
        return self

    def minutes(self) -> list[int]:
        start, end = _minute(self.start), _minute(self.end)
        return [*range(start, end)] if start < end else [*range(start, 24 * 60), *range(end)]


class PriceSeries(Model):
    """Price i holds from `edges[i]` to `edges[i + 1]`. Here alone, `sell` may be above `buy`."""

    edges: tuple[int, ...]
    buy: tuple[Price, ...] = Field(min_length=1)
    sell: tuple[Price, ...]

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if not len(self.edges) - 1 == len(self.buy) == len(self.sell):
            raise ValueError("a price series needs one more edge than it has prices")
        if any(a >= b for a, b in pairwise(self.edges)):
            raise ValueError("the edges of a price series must rise")
        return self

    def covers(self, start: int, end: int) -> bool:
        return self.edges[0] <= start and end <= self.edges[-1]

    def mean(self, start: int, end: int) -> tuple[float, float]:
        """Over a span. Beyond either end of the series, its nearest day repeats."""
        days = min(0, (self.edges[-1] - end) // DAY) + max(0, -((start - self.edges[0]) // DAY))
        start, end = start + days * DAY, end + days * DAY
        last = len(self.buy) - 1
        row = min(max(bisect_right(self.edges, start) - 1, 0), last)
        buy = sell = 0.0
        moment = start
        while moment < end:
            until = end if row == last else min(end, self.edges[row + 1])
            share = (until - moment) / (end - start)
            buy, sell = buy + share * self.buy[row], sell + share * self.sell[row]
            moment, row = until, row + 1
        return buy, sell


class Lot(Model):
    """What sets one member apart: the name of its own tariff, and its share under a key."""

    tariff: Name | None = None
    share: float = Field(0.0, ge=0, le=1, strict=True)


class Tariff(Grown):
    """A series holds wherever it has prices. Elsewhere, of the periods that apply, the last one wins.

    The community's tariff also holds the `named` ones, and the `lots` that say who has them.
    """

    later = "local", "named", "lots"

    buy: Price | None = None
    sell: Price | None = None
    local_fee: Charge = 0.0
    holidays: Region | None = None
    periods: tuple[TariffPeriod, ...] = Field((), alias="period")
    series: PriceSeries | None = None
    local: Price | None = None  # Between neighbours, where that price is fixed.
    named: dict[Name, "Tariff"] = Field(default_factory=dict)
    lots: dict[Name, Lot] = Field(default_factory=dict)

    @model_validator(mode="after")
    def _sell_never_passes_buy(self) -> Self:
        if self.buy is None or self.sell is None:
            if self.series is None or self.periods:
                raise ValueError("the tariff needs both buy and sell")
            return self
        for month in range(1, 13) if any(period.months for period in self.periods) else [1]:
            for weekend in (False, True):
                buy, sell = self.by_minute(month, weekend)
                if (sell > buy).any():
                    at = int(np.argmax(sell > buy))
                    when = f" at {at // 60:02}:{at % 60:02}" if self.periods else ""
                    raise ValueError(f"sell ({sell[at]:g}) is above buy ({buy[at]:g}){when}")
        return self

    @property
    def is_mixed(self) -> bool:
        return any(lot.tariff for lot in self.lots.values())

    @property
    def all_series(self) -> list[PriceSeries]:
        return [tariff.series for tariff in (self, *self.named.values()) if tariff.series]

    def lot(self, member: str) -> Lot:
        return self.lots.get(member) or Lot()

    def public(self) -> Self:
        """What every node may know."""
        return self.model_copy(update={"local": None, "named": {}, "lots": {}})

    def of(self, member: str) -> "Tariff":
        """What one member may know: its own prices with the community's fee, and its own share."""
        lot = self.lot(member)
        known = {"local_fee": self.local_fee, "local": self.local, "lots": {member: Lot(share=lot.share)}}
        return (self.named[lot.tariff] if lot.tariff else self.public()).model_copy(update=known)

    def capped(self) -> Self:
        """With sell no higher than buy. Nodes plan with that, and those of release 0.1 accept no other."""
        if self.series is None:
            return self
        sell = tuple(map(min, self.series.sell, self.series.buy))
        return self.model_copy(update={"series": self.series.model_copy(update={"sell": sell})})

    def by_minute(self, month: int, weekend: bool) -> tuple[Vector, Vector]:
        buy, sell = np.full(24 * 60, self.buy, dtype=float), np.full(24 * 60, self.sell, dtype=float)
        for period in self.periods:
            if period.days == ("weekdays" if weekend else "weekends"):
                continue
            if period.months and month not in period.months:
                continue
            if period.buy is not None:
                buy[period.minutes()] = period.buy
            if period.sell is not None:
                sell[period.minutes()] = period.sell
        return buy, sell


class SlotPrices:
    """A tariff laid over a calendar. A price that changes within a slot counts by its share of the time."""

    def __init__(self, tariff: Tariff, calendar: Calendar) -> None:
        self.tariff, self._calendar = tariff, calendar
        self._by_minute = cache(tariff.by_minute)
        self.at = lru_cache(maxsize=1024)(self._at)
        self.named = {name: SlotPrices(each, calendar) for name, each in tariff.named.items()}

    def of(self, member: str) -> "SlotPrices":
        name = self.tariff.lot(member).tariff
        return self.named[name] if name else self

    def over(self, first: int, count: int) -> tuple[Vector, Vector]:
        """The buy and sell prices of `count` slots."""
        step = self._calendar.slot_seconds
        pairs = map(self.at, range(first, first + count * step, step))
        prices = np.fromiter(chain.from_iterable(pairs), float, 2 * count)
        return prices[::2], prices[1::2]

    def _at(self, slot: int) -> tuple[float, float]:
        tariff, end = self.tariff, slot + self._calendar.slot_seconds
        if tariff.series and (tariff.buy is None or tariff.sell is None or tariff.series.covers(slot, end)):
            buy, sell = tariff.series.mean(slot, end)
        else:
            local = self._calendar.local(slot)
            holiday = tariff.holidays is not None and local.date() in public_holidays(tariff.holidays)
            buys, sells = self._by_minute(local.month, holiday or local.weekday() >= 5)
            minute = local.hour * 60 + local.minute
            within = slice(minute, minute + (end - slot) // 60)
            buy, sell = float(buys[within].mean()), float(sells[within].mean())
        # The ledger's resolution, so that plans, yardsticks and books all see one price.
        return round(buy, 6), round(sell, 6)
