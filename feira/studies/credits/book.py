"""The distributor's monthly netting under Lei 14.300/2022.

A unit's export first serves its own import. The rest is surplus, and goes to the units by percentages filed
in advance. A unit compensates with its own export and then with its credits, oldest first, until its import
is covered or its bill has fallen to the minimum.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from protocol.model import Vector

Integers = NDArray[np.int64]

LIFE_MONTHS = 60
"""A credit serves this many bills, counting that of its own month."""
WHOLE = 10_000
"""Percentages have two decimals, and are held as hundredths."""


@dataclass(frozen=True)
class Readings:
    """Each figure has a row for each month, in order, and a column for each unit."""

    units: list[str]
    months: list[str]
    import_kwh: Vector
    export_kwh: Vector
    minimum_kwh: Vector
    price: Vector
    credit_charge: Vector
    """On each kWh of this unit's export that is compensated in this month, wherever that is."""

    @cached_property
    def plants(self) -> Integers:
        """The units that ever have a surplus."""
        return np.flatnonzero((self.export_kwh > self.import_kwh).any(axis=0))

    @cached_property
    def surplus_kwh(self) -> Vector:
        """By month and plant."""
        return np.maximum(self.export_kwh - self.import_kwh, 0)[:, self.plants]

    @cached_property
    def bill_without(self) -> Vector:
        return np.maximum(self.import_kwh, self.minimum_kwh) * self.price

    @cached_property
    def own_kwh(self) -> Vector:
        """What a unit compensates with its own export of the month."""
        own = np.minimum(self.export_kwh, self.import_kwh)
        return np.minimum(own, self._above_minimum / (self.price - self.credit_charge))

    @cached_property
    def kept_kwh(self) -> Vector:
        """Own export that the minimum bill kept from being used. It becomes the unit's own credit."""
        return np.minimum(self.export_kwh, self.import_kwh) - self.own_kwh

    @cached_property
    def reducible(self) -> Vector:
        """The money by which credits may still lower a bill."""
        return np.maximum(self._above_minimum - self.own_kwh * (self.price - self.credit_charge), 0)

    @property
    def _above_minimum(self) -> Vector:
        return self.bill_without - self.minimum_kwh * self.price


@dataclass(frozen=True)
class Filing:
    lists: Integers
    """Hundredths of a percent, by list and unit. Each list adds up to `WHOLE`."""
    filed_by: Integers
    """For each plant, its list."""


class Month(NamedTuple):
    """A page of the credit book."""

    received_kwh: Vector
    used_kwh: Vector
    lapsed_kwh: Vector
    balance_kwh: Vector
    bill: Vector


def keep_book(readings: Readings, filing: Filing) -> Month:
    """All the months together: each figure is by month and unit."""
    months = list(try_lists(readings, filing.filed_by, filing.lists[:, :, None]))
    return Month(*(np.array(figure)[:, :, 0] for figure in zip(*months, strict=True)))


def try_lists(readings: Readings, filed_by: Integers, lists: Integers) -> Iterator[Month]:
    """`lists` is by list, unit and trial, and the figures by unit and trial.

    A unit's book depends on no percentage but its own, so that many can be tried at once.
    """
    shares = lists.reshape(len(lists), -1) / WHOLE
    shape, files = lists.shape[1:], np.eye(len(lists))[filed_by]
    surplus, kept = readings.surplus_kwh, readings.kept_kwh[:, :, None]
    received = (surplus @ files @ shares).reshape(-1, *shape) + kept
    left = received.copy()
    for now in range(len(readings.months)):
        price, own_charge = readings.price[now, :, None], readings.credit_charge[now, :, None]
        charged = (surplus * readings.credit_charge[now, readings.plants]) @ files
        reducible = np.broadcast_to(readings.reducible[now, :, None], shape)
        uncovered = (readings.import_kwh - readings.own_kwh)[now, :, None]
        used, oldest = np.zeros(shape), max(0, now - LIFE_MONTHS + 1)
        for month in range(oldest, now + 1):
            if (left[month] * reducible).any():
                # One month's credits from several plants are used in proportion.
                charges = (charged[month] @ shares).reshape(shape) + kept[month] * own_charge
                worth = price - charges / np.maximum(received[month], 1e-300)
                taken = np.clip(np.minimum(left[month], uncovered - used), 0, reducible / worth)
                left[month] -= taken
                used += taken
                reducible = np.maximum(reducible - taken * worth, 0)
        lapsed = left[now - LIFE_MONTHS] if now >= LIFE_MONTHS else np.zeros(shape)
        bill = readings.minimum_kwh[now, :, None] * price + reducible
        yield Month(received[now], used, lapsed, left[oldest : now + 1].sum(axis=0), bill)


def would_lapse_kwh(readings: Readings, filing: Filing, book: Month) -> Vector:
    """The part of each unit's last balance that would lower no bill, if the last twelve months repeated.

    Old credits are used first, and leave newer ones to lapse. So this counts what the balance adds to use.
    """
    count = len(readings.months)
    future = np.resize(np.arange(max(0, count - 12), count), LIFE_MONTHS)

    def used_kwh(months: Integers) -> Vector:
        figures = (readings.import_kwh, readings.export_kwh, readings.minimum_kwh, readings.price)
        longer = Readings(
            readings.units,
            [readings.months[month] for month in months],
            *(figure[months] for figure in (*figures, readings.credit_charge)),
        )
        still = Filing(filing.lists, filing.filed_by[np.isin(readings.plants, longer.plants)])
        return np.asarray(keep_book(longer, still).used_kwh[-LIFE_MONTHS:].sum(axis=0))

    useful = used_kwh(np.concatenate([np.arange(count), future])) - used_kwh(future)
    return np.asarray(np.clip(book.balance_kwh[-1] - useful, 0, book.balance_kwh[-1]))
