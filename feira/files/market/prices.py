"""A price file as it was downloaded, read with the meter reader's times and layouts. See docs/prices.md."""

from dataclasses import dataclass
from datetime import timedelta, timezone, tzinfo
from pathlib import Path
from typing import Any

import numpy as np

from feira.files.market.price_columns import choose, is_own, read_series, stated_unit
from feira.files.market.price_layouts import with_dates_in_rows
from feira.files.market.price_options import PriceOptions
from feira.files.meter.energy import oldest_first, step_of
from feira.files.meter.evidence import total_rows
from feira.files.meter.options import Inquiry, MeterOptions, settle_with
from feira.files.meter.parts import number_twins
from feira.files.meter.reader import layouts_of, refuse_long_span
from feira.files.meter.timeline import RUN, reading_zone, stamps_are_ends, to_moments
from feira.files.meter.track import Track, concatenated
from feira.files.tabular.sources import read_grids, within_memory
from feira.files.tabular.units import POWER, UNITS, Unit, unit_in
from feira.files.text import counted, quoted
from feira.files.zones import Seconds, find_zone, iso_time, offsets
from protocol.currency import far_from_usual
from protocol.model import MAX_PRICE, Vector

NO_OPTIONS = PriceOptions()


@dataclass
class Prices:
    """One series, per kWh in the currency's main unit. Each price holds until the next start, or the end."""

    name: str
    unit: Unit  # As it was written.
    starts: Seconds
    end: int
    values: Vector
    lines: Seconds
    after_gaps: Seconds  # The rows before which prices are missing.

    def at(self, moments: Seconds) -> Vector:
        return self.values[np.searchsorted(self.starts, moments, side="right") - 1]


@dataclass
class PriceFile:
    path: Path
    buy: Prices | None  # None if the file has only what exports earn.
    sell: Prices | None
    unread: list[str]  # Its other series of numbers.
    zone: tzinfo
    zone_known: bool
    warnings: list[str]

    @property
    def main(self) -> Prices:
        prices = self.buy or self.sell
        assert prices
        return prices

    def local_time(self, moment: int) -> str:
        return iso_time(moment, self.zone, with_offset=self.zone_known)

    def summary(self) -> dict[str, Any]:
        """What `feira prices inspect --json` prints."""
        main = self.main
        sizes, counts = np.unique(np.diff(main.starts, append=main.end), return_counts=True)
        minutes = float(sizes[counts.argmax()]) / 60
        return {
            "interval_minutes": int(minutes) if minutes.is_integer() else minutes,
            "intervals": len(main.values),
            "start": self.local_time(int(main.starts[0])),
            "end": self.local_time(main.end),
            "first_buy": main.values[:3].tolist(),
            "first_sell": self.sell.values[:3].tolist() if self.sell else None,
            "gaps": len(main.after_gaps),
            "columns": [
                {
                    "name": prices.name,
                    "side": side,
                    "per": prices.unit.energy,
                    "in_cents": prices.unit.money == 0.01,
                    "currency": prices.unit.currency,
                    "lowest": float(prices.values.min()),
                    "mean": round(float(prices.values.mean()), 10),
                    "highest": float(prices.values.max()),
                }
                for side, prices in (("buy", self.buy), ("sell", self.sell))
                if prices
            ],
            "warnings": self.warnings,
        }


def read_prices(
    path: Path,
    options: PriceOptions = NO_OPTIONS,
    *,
    default_timezone: str | None = None,
    currency: str | None = None,
) -> PriceFile:
    """`currency` is the one that the prices should be in, and gives their usual size."""
    name = options.timezone or default_timezone
    shared = MeterOptions(**options.model_dump(include={"timezone", "date_order", "stamps", "decimal"}))
    inquiry = Inquiry(path, shared, find_zone(name) if name else None, bool(name), table="price_options")
    with within_memory(path):
        layouts = layouts_of(
            [with_dates_in_rows(grid) for grid in read_grids(path, options.sheet) if len(grid)], inquiry
        )
        tracks = _continued([t for layout in layouts for t in read_series(layout, options.select, inquiry)])
        buy, sell, unread = choose(tracks, options, currency, inquiry)
        chosen = [oldest_first(track) for track in (buy, sell) if track]
        refuse_long_span(chosen, inquiry)
        # A column of sell prices that states no unit has that of the buy prices.
        units = [_unit(chosen[0], Unit(), options, currency, inquiry)]
        units += [_unit(track, units[0], options, currency, inquiry) for track in chosen[1:]]
        series = [_prices(track, unit, inquiry) for track, unit in zip(chosen, units, strict=True)]
    if not buy:
        inquiry.assume(
            f"By its name, {quoted(series[0].name)} is what exports earn.", "column", series[0].name
        )
    return PriceFile(
        path,
        series[0] if buy else None,
        series[-1] if sell else None,
        [track.name for track in unread],
        inquiry.zone or timezone(timedelta(seconds=int(chosen[0].times.offset[0]))),
        inquiry.zone_stated or inquiry.zone is None,
        inquiry.warnings,
    )


def _continued(tracks: list[Track]) -> list[Track]:
    """Makes one track of those that go on from sheet to sheet."""
    number_twins(tracks)
    by_name: dict[str, list[Track]] = {}
    for track in tracks:
        by_name.setdefault(track.name, []).append(track)
    return [concatenated(group) for group in by_name.values()]


def _unit(track: Track, beside: Unit, options: PriceOptions, currency: str | None, inquiry: Inquiry) -> Unit:
    stated, asked, name = stated_unit(track), unit_in(options.unit or ""), quoted(track.name)
    if stated.energy in POWER and not asked.energy:
        raise inquiry.ask(
            f"{name} is given per {stated.energy}, which is no energy", "unit", f"{stated.energy}h"
        )
    unit = asked | stated
    if ((stated | unit).energy, (stated | unit).money) != (unit.energy, unit.money):
        inquiry.warn(f"The file gives {name} in another unit; it was read as {options.unit}, as asked.")
    if not unit.energy:
        unit |= beside
    if not unit.energy and not (unit.money == 0.01 and asked.money):
        size = float(np.nanmedian(np.abs(track.values))) * (unit.money or 1)
        if (times := far_from_usual(size, unit.currency or currency or "EUR")) and times > 1:
            cause = f"{name} states no unit, and prices of about {size:,.4g} are too high for a kWh"
            example = "MWh" if size > 45 or times > 180 else "c/kWh"
            # A file that was written for feira is per kWh by definition, so it is read, and queried.
            if not (currency and is_own(track.names[:1])):
                raise inquiry.ask(cause, "unit", example)
            inquiry.warn(
                f"{cause}. If they are not per kWh, give {settle_with('unit', example, inquiry.table)}."
            )
        elif not is_own(track.names[:1]):
            inquiry.assume(f"{name} states no unit, and was taken as a price per kWh.", "unit", "MWh")
    return unit | Unit("kWh", 1.0)


def _prices(track: Track, unit: Unit, inquiry: Inquiry) -> Prices:
    if track.times.lengths is not None and (means := total_rows(track)):
        text = f"Left out {counted(len(means), 'row')} that span others"
        inquiry.warn(f"{text}; the first is line {track.times.lines[means].min()}.")
        track.keep(np.delete(np.arange(len(track.values)), means))
    step = step_of(track)
    if step is None:
        raise inquiry.error("a price file needs at least two rows", "For one price, use buy and sell.")
    ends = stamps_are_ends(track.times, step, inquiry)
    zone = reading_zone([track], step, ends, inquiry)
    moments, keep = to_moments(track, step, ends, zone, inquiry)
    rows = np.flatnonzero(keep)
    rows = _once_each(rows[np.argsort(moments[rows], kind="stable")], moments, track, inquiry)
    moments, stated = moments[rows], None if track.times.lengths is None else track.times.lengths[rows]
    lengths = _lengths(moments, step, ends) if stated is None else stated
    known = ~np.isnan(track.values[rows])
    starts, lengths, rows = (moments - lengths if ends else moments)[known], lengths[known], rows[known]
    values = track.values[rows] * (unit.money or 1) / UNITS[unit.energy or "kWh"]
    if unit.money != 1 or unit.energy != "kWh":
        values = values.round(12)
    lines, stops = track.times.lines[rows], starts + lengths
    if (wrong := np.abs(values) > MAX_PRICE).any():
        cause = f"a price is beyond the limit of {MAX_PRICE:,.0f} a kWh"
        raise inquiry.error(cause, "Mend this line.", line=int(lines[wrong.argmax()]))
    after = np.flatnonzero(starts[1:] > stops[:-1]) + 1
    # Some markets give the hour that happens twice only once. The price before it then holds on.
    repeated = offsets(stops[after - 1] - 3600, zone) > offsets(starts[after], zone)
    after = after[~(repeated & (starts[after] - stops[after - 1] == 3600))]
    if len(after):
        text = (
            f"{quoted(track.name)} has {counted(len(after), 'gap')}, the first before line {lines[after[0]]}"
        )
        inquiry.warn(f"{text}. A tariff needs a price for every interval.")
    return Prices(track.name, unit, starts, int(stops[-1]), values, lines, after)


def _once_each(rows: Seconds, moments: Seconds, track: Track, inquiry: Inquiry) -> Seconds:
    """Downloads may overlap, but must then agree."""
    rows = rows[np.lexsort((np.isnan(track.values[rows]), moments[rows]))]
    again = np.flatnonzero(np.diff(moments[rows]) == 0) + 1
    values, lines = track.values[rows], track.times.lines[rows]
    if (clash := (values[again] != values[again - 1]) & ~np.isnan(values[again])).any():
        row = again[clash.argmax()]
        line = int(max(lines[row - 1 : row + 1]))
        raise inquiry.error("this time has a price already", "Keep one row for it.", line=line)
    if len(again):
        inquiry.warn(
            f"Left out {counted(len(again), 'duplicate row')}; the first is line {lines[again].min()}."
        )
    return np.delete(rows, again)


def _lengths(moments: Seconds, step: int, ends: bool) -> Seconds:
    """A file may change its step, as markets that went from hours to quarters did, but not skip one.

    Days and months vary in length, and a table of tariff changes is irregular by nature.
    """
    steps = np.diff(moments)
    run = np.cumsum(np.diff(steps, prepend=0) != 0)
    long = np.bincount(run)[run]
    steady = (long >= RUN) | (steps == steps.min()) | ((run == 1) & (long > 1) & (steps <= 3600))
    if step <= 3600 and steady.mean() >= 0.6:
        latest = np.maximum.accumulate(np.where(steady, np.arange(len(steps)), steady.argmax()))
        steps = np.minimum(steps, steps[latest])
    return np.append(steps[0], steps) if ends else np.append(steps, steps[-1])
