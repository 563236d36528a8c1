"""Cars and water heaters in the market."""

from dataclasses import replace
from datetime import date

import numpy as np
import pandas as pd
import pytest

import feira
from feira.testbed.community import Community, Member
from feira.testbed.homes import made_up
from feira.testbed.homes.generated import GeneratedProfile, Sizes, Street, Weather
from feira.testbed.homes.needs import needs
from feira.testbed.homes.uses import Sessions
from feira.testbed.house import House
from feira.testbed.period import choose_period
from node.devices import Car, WaterHeater
from node.devices.car import Stay
from node.trading.preferences import Preferences
from protocol.charter import Grid, Rules
from protocol.tariff import Tariff

CAR, HEATER = Car(power_kw=7), WaterHeater(capacity_kwh=9, power_kw=3)
START, HOUR = 1_772_582_400, 3600  # 2026-03-04 00:00 UTC
TARIFF = Tariff(buy=0.3, sell=0.05, period=[{"from": "01:00", "to": "06:00", "buy": 0.1}])


def street(count=2, days=2, minutes=60, stays=((18.5, 31, 14),), heater=True):
    weather = Weather(Street(start=date(2026, 3, 4), days=days, interval_minutes=minutes), "UTC")
    sessions = Sessions(tuple(Stay(START + a * HOUR, START + b * HOUR, kwh) for a, b, kwh in stays))
    members = tuple(
        Member(
            name,
            Preferences(car=CAR, water_heater=HEATER if heater else None),
            GeneratedProfile(weather, name, Sizes(daily_kwh=8, pv_kwp=4 * (name == "0"))),
            uses={"car": sessions, "water_heater": made_up.draws(weather, name, HEATER, None)},
        )
        for name in map(str, range(count))
    )
    rules = Rules(name="s", timezone="UTC", currency="EUR", tariff=TARIFF)
    return Community(rules, members, start=date(2026, 3, 4))


def simulated(community, **options):
    return feira.simulate(community, broker="memory", **options)


@pytest.mark.parametrize("mechanism", ["community", "p2p", "auction"])
def test_cars_charge_in_the_cheap_hours_of_their_stay_and_rows_add_up(mechanism):
    result = simulated(street(), mechanism=mechanism)
    slots, summary = result.slots, result.summary
    np.testing.assert_allclose(
        slots.eval("load_kwh + car_kwh + heater_kwh - pv_kwh"), slots["net_kwh"], atol=0.002
    )
    np.testing.assert_allclose(slots.eval("import_kwh - export_kwh"), slots["net_kwh"], atol=1e-9)
    charged = slots["car_kwh"].to_numpy().reshape(48, 2)
    np.testing.assert_allclose(charged[18:31].sum(axis=0), 14, atol=1e-4)
    assert charged.sum() == pytest.approx(28, abs=1e-3)
    assert charged[25:30].sum() > 26
    assert summary["needs"]["car"]["missing_kwh"] == summary["needs"]["water_heater"]["missing_kwh"] == 0
    assert summary["cost"]["best"] < summary["cost"]["market"] < summary["cost"]["unsteered"] - 5
    assert summary["worse_off"] == []


def test_one_negotiation_finds_the_planners_optimum():
    assert abs(feira.clear(street(), broker="memory").summary["gap"]) < 0.005


@pytest.mark.parametrize("mechanism", ["community", "auction"])
def test_a_later_session_or_draw_changes_no_earlier_decision(mechanism):
    first = street()
    draws = first.members[0].uses["water_heater"]
    heavier = replace(
        draws, kwh=np.where(np.arange(len(draws.kwh)) >= 14 * 24 + 18, 3 * draws.kwh, draws.kwh)
    )
    uses = {"car": Sessions((Stay(START + 18 * HOUR, START + 22 * HOUR, 25),)), "water_heater": heavier}
    second = replace(first, members=(replace(first.members[0], uses=uses), first.members[1]))
    one, other = (simulated(c, days=1, mechanism=mechanism, yardsticks=False).slots for c in (first, second))
    pd.testing.assert_frame_equal(one[:36], other[:36], check_exact=True)
    assert not one[36:38].equals(other[36:38])


def test_with_fine_data_a_node_knows_of_no_stay_before_it_begins():
    community = street(1, minutes=5)
    house = House(community.members[0], choose_period(community))
    assert house.present(START + 18.5 * HOUR - 300).uses["car"].stays == ()
    assert len(house.present(START + 18.5 * HOUR + 300).uses["car"].stays) == 1


def test_cheap_hours_do_not_start_every_car_at_once():
    community = street(4, heater=False)
    assert simulated(community, yardsticks=False).market["net_kwh"].max() > 20
    summary = simulated(community.changed(grid=Grid(import_limit_kw=10)), yardsticks=False).summary
    assert (summary["grid"]["breaches"], summary["needs"]["car"]["missing_kwh"]) == (0, 0)


def test_the_drivers_need_comes_before_a_limit():
    community = street(1, 1, stays=((18, 20, 13),), heater=False).changed(grid=Grid(import_limit_kw=3))
    summary = simulated(community, yardsticks=False).summary
    assert summary["energy"]["car_kwh"] == pytest.approx(13)
    assert summary["grid"]["breaches"] == 2


def test_a_low_mean_is_made_by_switching_and_not_too_often():
    community = street(1, minutes=1, heater=False)
    house = House(community.members[0], choose_period(community))
    for minute in range(19 * 60, 21 * 60):
        house.steer({"car": 1.0 * (minute % 2)}, START + 60 * minute, START + 60 * minute + 120)
    power = 60 * house.energy["car"][19 * 60 : 21 * 60 - 1]
    assert set(power.round(6)) == {0, 1.4}
    assert np.diff(np.flatnonzero(np.diff(power > 0))).min() >= 10


def test_a_tank_is_heated_fully_every_week_even_when_that_does_not_pay():
    community = street(2, days=8, stays=())
    community = replace(community, members=community.members[1:]).changed(tariff=Tariff(buy=0.3, sell=0.05))
    period, energy = choose_period(community), simulated(community, yardsticks=False).slots["heater_kwh"]
    demand = period.courses(community.members[0])["water_heater"].demand
    held = HEATER.course(energy.to_numpy(), 9, np.ones(period.slots), demand)[1]
    assert np.median(held) < 7
    assert np.diff([0, *np.flatnonzero(held > 8.9), period.slots]).max() < 7 * 24


def test_what_was_wanted_and_missing_is_counted():
    community = street(1)
    period = choose_period(community)
    house = House(community.members[0], period)
    house.energy["car"][19] = 5
    found = needs(house.runs(), 1.0)
    assert found["car"] == {"wanted_kwh": 14, "missing_kwh": 9, "missing_alone_kwh": 0}
    heat = found["water_heater"]
    assert 0 < heat["wanted_kwh"] - 9 < heat["missing_kwh"] < heat["wanted_kwh"] - 7


@pytest.mark.parametrize(("stay", "passes"), [((16, 25, 25), False), ((18, 21, 20), True)])
def test_a_connection_is_passed_only_for_the_drivers_need_and_that_is_billed_and_said(stay, passes):
    community = street(1, stays=(stay,), heater=False)
    result = simulated(replace(community, members=(replace(community.members[0], connection_kw=5),)))
    slots = result.slots
    np.testing.assert_allclose(slots.eval("load_kwh + car_kwh - pv_kwh"), slots["net_kwh"], atol=0.002)
    assert slots["car_kwh"].sum() == pytest.approx(stay[2], abs=1e-3)
    assert (slots["net_kwh"].max() > 5.01) == any("fuse" in w for w in result.summary["warnings"]) == passes
