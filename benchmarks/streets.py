"""Seeded random communities of generated homes, with every kind of device, at any scale."""

from dataclasses import replace
from datetime import date, timedelta
from itertools import combinations

import numpy as np

from feira.testbed.community import Community, Member
from feira.testbed.homes import made_up
from feira.testbed.homes.generated import GeneratedProfile, Sizes, Street, Weather
from node.devices import Battery, Car, Elastic, Generator, WaterHeater
from node.trading.preferences import Preferences
from protocol.charter import Rules, TradeLink
from protocol.tariff import Lot, Tariff, TariffPeriod

ZONE = "America/Sao_Paulo"


def street(
    seed: int = 0,
    members: int = 12,
    *,
    days: int = 2,
    slot_minutes: int = 60,
    interval_minutes: int | None = None,
    size: float = 1.0,
    money: float = 1.0,
    sell: float = 0.08,
    local_fee: float = 0.0,
    mixed: bool = False,
    link_fee: float = 0.0,
    wind_kw: float = 0.0,
) -> Community:
    """A third have solar and a battery, and a third solar alone. `mixed` adds generators and elastic loads.

    `size` multiplies every energy and `money` every price. Links cost up to `link_fee`.
    """
    random = np.random.default_rng(seed)

    def draw(low: float, high: float) -> float:
        return float(random.uniform(low, high))

    start = date(2026, 1, 5) + timedelta(days=int(random.integers(360)))
    weather = Weather(
        Street(start=start, days=days, interval_minutes=interval_minutes or slot_minutes, seed=seed), ZONE
    )
    homes = []
    for index in range(members):
        name, devices = f"home-{index + 1:02}", {}
        if index % 3 == 0:
            capacity = draw(4, 15) * size
            devices["battery"] = Battery(
                capacity_kwh=capacity,
                power_kw=capacity * draw(0.3, 0.7),
                wear_per_kwh=draw(0.01, 0.04) * money,
            )
        if mixed and index % 2:
            devices["elastic"] = Elastic(
                share=draw(0.1, 0.3), value=draw(0.15, 0.4) * money, slope=draw(0.2, 1) * money / size
            )
        if mixed and index % 6 == 2:
            devices["generator"] = Generator(
                max_kw=draw(1, 4) * size, cost=draw(0.1, 0.3) * money, slope=draw(0, 0.05) * money / size
            )
        sizes = Sizes(daily_kwh=draw(8, 25) * size, pv_kwp=draw(3, 8) * size * (index % 3 != 2))
        homes.append(Member(name, Preferences(**devices), GeneratedProfile(weather, name, sizes)))
    if wind_kw:
        homes.append(Member("wind", profile=GeneratedProfile(weather, "wind", Sizes(wind_kw=wind_kw))))
    peak = TariffPeriod(start="17:00", end="21:00", buy=0.5 * money)
    tariff = Tariff(buy=0.25 * money, sell=sell * money, local_fee=local_fee * money, periods=(peak,))
    rules = Rules(name="street", timezone=ZONE, currency="BRL", slot_minutes=slot_minutes, tariff=tariff)
    community = Community(rules, tuple(homes), generated=True, start=start)
    if not link_fee:
        return community
    pairs = combinations([home.id for home in homes], 2)
    return replace(
        community, links=tuple(TradeLink(between=pair, fee=draw(0, link_fee) * money) for pair in pairs)
    )


def busy_street(members: int, days: int) -> Community:
    """Those without a battery have a car or a water heater. Every other home has its own tariff."""
    plain, homes = street(0, members, days=days), []
    weather = Weather(Street(start=plain.start, days=days), ZONE)
    car, heater = Car(power_kw=7.4), WaterHeater(capacity_kwh=9, power_kw=3)
    for index, home in enumerate(plain.members):
        if index % 3 == 1:
            uses = {car.name: made_up.sessions(weather, home.id, car, 8.0)}
            home = replace(home, preferences=Preferences(car=car), uses=uses)
        elif index % 3 == 2:
            uses = {heater.name: made_up.draws(weather, home.id, heater, None)}
            home = replace(home, preferences=Preferences(water_heater=heater), uses=uses)
        homes.append(home)
    own = {
        "named": {"flat": Tariff(buy=0.3, sell=0.07)},
        "lots": {home.id: Lot(tariff="flat") for home in homes[1::2]},
    }
    return replace(plain, members=tuple(homes)).changed(tariff=plain.rules.tariff.model_copy(update=own))
