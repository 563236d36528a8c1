"""The figures of docs/results.md on cars and hot water.

Name the tables to make, or none for all: python -m benchmarks.cars savings transformer by_the_minute
"""

from dataclasses import replace
from datetime import date
from functools import cache

import numpy as np
import pandas as pd

import feira
from benchmarks.homes import FOLDER, dynamic, measured, minute_street
from benchmarks.tables import Rows, print_tables
from feira.testbed.central import least_peak_kw
from feira.testbed.community import Community
from feira.testbed.homes.uses import Draws, Sessions
from feira.testbed.period import Period, choose_period
from node.devices import Car, WaterHeater
from node.devices.car import Stay
from node.planning.alone import run_alone
from protocol.calendar import DAY, Calendar
from protocol.charter import Grid
from protocol.model import Vector
from protocol.tariff import PriceSeries, Tariff

TUNED, HELD_OUT, DAYS = "2016-10-03", "2017-01-02", 91
TIME_OF_USE = "time of use"


def equipped(street: Community, cars: range, heaters: range, weeks: int) -> Community:
    """With measured cars, whose sessions are moved by some weeks, and heaters, for the members so placed."""
    calendar = Calendar(street.rules.timezone, 60)

    def moved(times: pd.Series) -> Vector:
        wall = pd.to_datetime(times.str[:19]) + pd.Timedelta(weeks=weeks)
        local = wall.dt.tz_localize(calendar.zone, np.ones(len(wall), bool), "shift_forward")
        return (local - pd.Timestamp(0, tz="UTC")).dt.total_seconds().to_numpy()

    sessions = pd.read_csv(FOLDER.parent / "cars" / "sessions.csv")
    sessions = sessions.assign(**{name: moved(sessions[name]) for name in ("plug_in", "plug_out")})
    draws, members = pd.read_csv(FOLDER.parent / "hot-water" / "draws.csv"), []
    new_year = calendar.midnight(date(calendar.local(street.members[0].profile.start).year, 1, 1))
    for index, member in enumerate(street.members):
        devices, uses = {}, {}
        if index in cars:
            own = sessions[sessions["car"] == f"car-{cars.index(index) + 1:02}"].query("plug_out > plug_in")
            stays = tuple(map(Stay._make, own[["plug_in", "plug_out", "energy_kwh"]].to_numpy().tolist()))
            devices["car"], uses["car"] = Car(power_kw=7.4), Sessions(stays)
        if index in heaters:  # The year wraps round, and each home is a day ahead of the last.
            kwh = np.tile(draws[f"bedrooms_{index % 4 + 2}_kwh"].to_numpy(), 3)
            devices["water_heater"] = WaterHeater(capacity_kwh=9, power_kw=3)
            uses["water_heater"] = Draws(new_year - (index - 7) * DAY, 900, kwh)
        members.append(replace(member, preferences=member.preferences.model_copy(update=devices), uses=uses))
    return replace(street, members=tuple(members))


@cache
def with_cars(tariff: str) -> Community:
    """The 17 homes. Prices are moved by whole days, to the same season."""
    street = equipped(measured("citylearn-2022", TIME_OF_USE), range(1, 17, 2), range(5, 13), -156)
    if tariff == TIME_OF_USE:
        return street
    series, first = dynamic(tariff).series, Calendar(street.rules.timezone, 60).midnight(date(2016, 7, 1))
    skipped = 182 * 24 - 1  # To 1 July. The year then wraps round.
    buy, sell = (side[skipped:] + side for side in (series.buy, series.sell))
    edges = tuple(range(first, first + 3600 * (len(buy) + 1), 3600))
    return street.changed(tariff=Tariff(series=PriceSeries(edges=edges, buy=buy, sell=sell)))


OUTCOME = [
    "Captured",
    "Saving",
    "Beyond planning alone",
    "Least saving",
    "Cars short, kWh",
    "More heat missing",
]


def _outcome(community: Community, start: str, days: int) -> list[str]:
    summary = feira.simulate(community, start=start, days=days, broker="memory").summary
    cost, heat = summary["cost"], summary["needs"]["water_heater"]
    return [
        f"{summary['captured']:.3f}",
        *(f"{cost[name] - cost['market']:,.0f}" for name in ("alone", "alone_optimised")),
        f"{min(bill['alone'] - bill['market'] for bill in summary['bills'].values()):.2f}",
        f"{summary['needs']['car']['missing_kwh']:g}",
        f"{(heat['missing_kwh'] - heat['missing_alone_kwh']) / heat['wanted_kwh']:.2%}",
    ]


def savings() -> Rows:
    yield ["Tariff", "From", *OUTCOME]
    for tariff, start in ((TIME_OF_USE, TUNED), ("nl", TUNED), (TIME_OF_USE, HELD_OUT), ("de-lu", HELD_OUT)):
        yield [tariff, start, *_outcome(with_cars(tariff), start, DAYS)]


def by_the_minute() -> Rows:
    yield ["Mechanism", *OUTCOME]
    street = equipped(minute_street(), range(1, 6, 2), range(2, 5), 236)
    for mechanism in ("community", "auction"):
        yield [mechanism, *_outcome(street.changed(mechanism=mechanism), "2024-04-15", 7)]


def _unsteered_kw(period: Period, *, timers: bool) -> Vector:
    """With `timers`, each car takes the cheapest hours of its stay, and the earliest among equals."""
    total, (buy, sell) = np.zeros(period.slots), period.prices
    for member in period.community.members:
        outlook, devices = period.outlook(member), member.preferences.devices
        if timers and (car := member.preferences.car):
            edges, charged = period.start + 3600.0 * np.arange(period.slots + 1), np.zeros(period.slots)
            for stay in member.uses[car.name].stays:
                most, order = car.demand(np.array(stay), edges).most_kwh[0], np.argsort(buy, kind="stable")
                charged[order] += np.diff(np.minimum(most[order].cumsum(), stay.energy_kwh), prepend=0)
            outlook = replace(outlook, load_kwh=outlook.load_kwh + charged)
            devices = tuple(device for device in devices if device is not car)
        total += sum(run_alone(devices, outlook, buy, sell).values(), outlook.load_kwh - outlook.pv_kwh)
    return total


def transformer() -> Rows:
    yield ["From", "Limit, kW", "Cars", "Slots past it", "By at most", "Captured", "Least saving"]
    for start in (TUNED, HELD_OUT):
        period = choose_period(with_cars(TIME_OF_USE), start=start, days=DAYS)
        limit = round(1.1 * least_peak_kw(period), 1)
        limited = period.community.changed(grid=Grid(import_limit_kw=limit))
        run = feira.simulate(limited, start=start, days=DAYS, broker="memory")
        least = min(bill["alone"] - bill["market"] for bill in run.summary["bills"].values())
        for name, kw, *rest in (
            ("charge at once", _unsteered_kw(period, timers=False), "", ""),
            ("follow the tariff", _unsteered_kw(period, timers=True), "", ""),
            ("in the market", run.market["net_kwh"], f"{run.summary['captured']:.3f}", f"{least:.2f}"),
        ):
            yield [
                start,
                limit,
                name,
                f"{np.mean(kw > limit):.2%}",
                f"{max(kw.max() / limit - 1, 0):.1%}",
                *rest,
            ]


if __name__ == "__main__":
    print_tables(savings, transformer, by_the_minute)
