"""The tables of a car's sessions, and of hot water's draws. See docs/cars-and-hot-water.md."""

import re
from pathlib import Path

import numpy as np

from feira.files.tabular.series import in_equal_steps, numbers_with_gaps
from feira.files.tabular.tables import Table, read_table
from feira.files.tabular.units import POWER, unit_in
from feira.testbed.homes.uses import Draws, Sessions
from node.devices import Car, WaterHeater
from node.devices.car import Stay
from protocol.errors import InputError

SESSIONS = {
    "plug_in": ("start", "arrival", "plugged_in", "inicio"),
    "plug_out": ("end", "departure", "unplugged", "fim"),
    "energy_kwh": ("energy", "kwh", "energia"),
}
TIMESTAMP = {"timestamp": ("time", "datetime", "start", "data")}
HEAT = ("heat_kwh", "draw_kwh", "draws_kwh", "energy_kwh", "kwh")
NO_ENERGY = re.compile(
    r"(?i)%|(?<![a-z])(l|lit(er|re|ro)s?|gal(lon)?s?|m3|m³|kg|[km]?j|btu|km|mi(les)?|soc)(?![a-z])"
)
MOST_SESSION_KWH = 1000.0
MOST_TANKS_A_DAY = 20


def read_sessions(path: Path, car: Car, timezone: str, select: str | None = None) -> Sessions:
    """`select` picks one car's rows, by the column `car`."""
    table = read_table(path, SESSIONS | {"car": ()}, required=SESSIONS)
    if not len(table):
        return Sessions((), (f"{path.name} has no sessions, so the car never charges",))
    begins, ends = (table.times(name, timezone) for name in ("plug_in", "plug_out"))
    _check_unit(table, path, "energy_kwh", converts=True)
    kwh, rows = table.numbers("energy_kwh"), _selected(table, path, select)
    stays: list[Stay] = []
    short: list[tuple[int, float]] = []
    for row in sorted(rows, key=lambda row: (begins[row], ends[row])):
        stay = Stay(float(begins[row]), float(ends[row]), float(kwh[row]))
        if stay.plug_out < stay.plug_in:
            raise table.error(row, "this session ends before it begins", "Swap or mend its two times.")
        if not 0 <= stay.energy_kwh <= MOST_SESSION_KWH:
            raise table.error(row, f"a session cannot need {stay.energy_kwh:g} kWh", "Give kWh, not Wh.")
        if stays and stay.plug_in < stays[-1].plug_out:
            raise table.error(row, "this session overlaps another", "Give one car's sessions, each once.")
        if (lack := stay.energy_kwh - car.power_kw * (stay.plug_out - stay.plug_in) / 3600) > 0.001:
            short.append((row, lack))
        if stay.plug_out > stay.plug_in:
            stays.append(stay)
    if not short:
        return Sessions(tuple(stays))
    cause = f"{len(short)} of the sessions, from this one on, need more than {car.power_kw:g} kW can give"
    remedy = f"They get as much as possible, and {sum(lack for _, lack in short):,.1f} kWh less in all."
    return Sessions(tuple(stays), (str(table.error(short[0][0], cause, remedy)),))


def _check_unit(table: Table, path: Path, column: str | int, *, converts: bool) -> None:
    """The table `converts` Wh and MWh only for a column that it knows to hold kWh."""
    title = table.title(column)
    unit = unit_in(title).energy
    if NO_ENERGY.search(title) or unit in POWER or not (converts or unit in (None, "kWh")):
        raise InputError(
            f"the column {title} is not in kWh", file=path, remedy="Give each row's energy in kWh."
        )


def _selected(table: Table, path: Path, select: str | None) -> list[int]:
    cars = table.text("car") if "car" in table else [""] * len(table)
    names = sorted(set(cars))
    if (select is None and len(names) > 1) or (select is not None and select not in names):
        cause = f"it has the sessions of {len(names)} cars" if select is None else f"it has no car {select!r}"
        remedy = f'Choose one, as in select = "{names[0]}".' if names[0] else "Leave `select` out."
        raise InputError(cause, file=path, remedy=remedy)
    return [row for row, name in enumerate(cars) if select in (None, name)]


def read_draws(path: Path, heater: WaterHeater, timezone: str, column: str | None = None) -> Draws:
    """Without `column`, the heat is in a column with a usual name, or in the only one beside the time."""
    names = TIMESTAMP | ({column: ()} if column else {HEAT[0]: HEAT[1:]})
    table = read_table(path, names, required=[*TIMESTAMP, *filter(None, [column])])
    if not len(table):
        raise InputError("the table has no rows", file=path, remedy="Give a row for each interval.")
    chosen: str | int = column or HEAT[0]
    if (column or HEAT[0]) not in table:
        others = [index for index in range(len(table.header)) if table.is_numeric(index)]
        if len(others) != 1:
            cause = "it is not clear which column holds the heat that was drawn"
            raise InputError(cause, file=path, remedy='Name it heat_kwh, or give column = "its name".')
        chosen = others[0]
    _check_unit(table, path, chosen, converts=chosen == HEAT[0])
    values = numbers_with_gaps(table, chosen)
    if (values < 0).any():
        raise table.error(
            int((values < 0).argmax()), "a draw cannot be negative", "Give the heat drawn, in kWh."
        )
    start, seconds, kwh = in_equal_steps(table, values, timezone, 3600)
    if (daily := np.nansum(kwh) * 86_400 / (seconds * len(kwh))) > MOST_TANKS_A_DAY * heater.capacity_kwh:
        cause = f"{daily:,.0f} kWh a day are drawn from a tank of {heater.capacity_kwh:g}"
        raise InputError(cause, file=path, remedy="Give kWh of heat, not Wh or litres.")
    gaps = int(np.isnan(kwh).sum())
    warnings = (
        (f"{path.name} lacks {gaps:,} intervals, in which nothing is taken to be drawn",) if gaps else ()
    )
    return Draws(start, seconds, np.nan_to_num(kwh), warnings)
