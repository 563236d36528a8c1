import asyncio
import json
from dataclasses import replace
from datetime import date

import numpy as np
import osqp
import pandas as pd
import pytest

import feira
from benchmarks.streets import street
from coordinator.ledger import verify
from feira.testbed.homes.generated import GeneratedProfile, Sizes, Street, Weather
from feira.testbed.parties import make_agent
from feira.testbed.period import choose_period
from feira.testbed.runs import result_of
from feira.testbed.simulation import open_simulation
from feira.testbed.yardsticks import measure
from node.devices import Battery, Elastic, Generator
from node.planning.lone_battery import LoneBattery
from node.store import Store
from protocol import topics, wire
from protocol.charter import Grid
from protocol.messages import Call, Filing, Offer, Proposal
from tests.parties import Data, community_of, home, signer

MECHANISMS = ["community", "p2p", "auction"]


async def run(community, path, *, before=None, **options):
    """`before` is awaited with the simulation ahead of each slot."""
    period = choose_period(community, days=1)
    async with open_simulation(period, path / "ledger.db", **{"broker": "memory"} | options) as simulation:
        while simulation.slots_done < period.slots:
            if before:
                await before(simulation)
            await simulation.step()
        return result_of(simulation, measure(period))


@pytest.mark.parametrize("mechanism", MECHANISMS)
def test_every_row_adds_up_and_the_books_verify(mechanism, tmp_path):
    community = street(1, 6, mixed=True, interval_minutes=30, local_fee=0.02, sell=-0.02)
    result = feira.simulate(community, days=1, mechanism=mechanism, ledger=tmp_path / "ledger.db")
    slots, cost = result.slots, result.summary["cost"]
    used = slots.eval("load_kwh + elastic_kwh + battery_kwh + curtailed_kwh - pv_kwh - generator_kwh")
    np.testing.assert_allclose(slots["net_kwh"], used, atol=0.0021)
    np.testing.assert_allclose(slots.groupby("timestamp")["local_kwh"].sum(), 0, atol=1e-9)
    assert cost["best"] < cost["market"] < cost["alone"]
    assert cost["best"] < cost["alone_optimised"] <= cost["alone"]
    assert (result.summary["above_utility"], result.summary["dropped"]) == ([], {})
    assert result.summary["captured"] > (0.5 if mechanism == "auction" else 0.9)
    audit = verify(tmp_path / "ledger.db")
    assert (audit.fault, audit.slots) == (None, 24)


@pytest.mark.parametrize("mechanism", MECHANISMS)
def test_the_contract_rule_is_settled_and_verifies(mechanism, tmp_path):
    community = street(1, 4).changed(settlement="contract", mechanism=mechanism)
    result = feira.simulate(community, days=1, rebalance=False, ledger=tmp_path / "ledger.db")
    assert result.trades["energy_kwh"].sum() > 1
    assert result.summary["cost"]["best"] < result.summary["cost"]["market"]
    assert verify(tmp_path / "ledger.db").ok


async def test_finer_data_give_a_rebalancing_for_each_interval_and_that_pays(tmp_path):
    community, beats = street(2, 6, interval_minutes=15), set()

    async def listen(simulation):
        simulation.world.lose = lambda message, to: beats.add(getattr(message, "negotiation", 0))

    captured = (await run(community, tmp_path, before=listen)).summary["captured"]
    assert beats == {0, 1, 2, 3}
    assert captured > max(0.95, feira.simulate(community, days=1, rebalance=False).summary["captured"])


@pytest.mark.parametrize(
    ("day", "slots", "mechanism"),
    [
        (date(2026, 3, 29), 23, "community"),
        (date(2026, 10, 25), 25, "community"),
        (date(2026, 3, 29), 23, "p2p"),
        (date(2026, 10, 25), 25, "auction"),
    ],
)
def test_every_broker_gives_the_same_bills_on_days_when_clocks_change(mosquitto, day, slots, mechanism):
    weather = Weather(Street(start=day, days=1, latitude=40), "Europe/Amsterdam")
    members = [
        replace(m, profile=GeneratedProfile(weather, m.id, Sizes(daily_kwh=9, pv_kwp=6 * (m.id < "home-03"))))
        for m in street(0, 3).members
    ]
    community = community_of(*members, timezone="Europe/Amsterdam", mechanism=mechanism)
    memory, *others = (
        feira.simulate(community, start=day, broker=b, yardsticks=False)
        for b in ("memory", "embedded", mosquitto.url)
    )
    assert memory.summary["slots"] == slots
    assert memory.summary["energy"]["local_kwh"] > 1
    for other in others:
        pd.testing.assert_frame_equal(other.slots, memory.slots, check_exact=True)


@pytest.mark.parametrize(
    ("mechanism", "rebalance"), [*((name, True) for name in MECHANISMS), ("community", False)]
)
def test_future_data_change_no_earlier_decision(mechanism, rebalance):
    load, pv = np.random.default_rng(0).uniform(0, 1.5, (2, 2, 24))

    def replay(later):
        scale = np.where(np.arange(24) >= 16, later, 1)
        members = (
            home(
                "a",
                load[0] * scale,
                pv[0] * 2 / scale,
                30,
                battery=Battery(capacity_kwh=50, power_kw=2, initial_kwh=40),
            ),
            home("b", load[1] * scale, minutes=30),
        )
        return feira.simulate(
            community_of(*members), mechanism=mechanism, rebalance=rebalance, yardsticks=False
        ).slots

    one, other = replay(1), replay(3)
    pd.testing.assert_frame_equal(one[:16], other[:16], check_exact=True)
    assert (one["battery_kwh"][16:] - other["battery_kwh"][16:]).abs().max() > 0.05


@pytest.mark.parametrize("mechanism", MECHANISMS)
async def test_nothing_private_is_in_any_message(mechanism, tmp_path):
    devices = {
        "battery": Battery(
            capacity_kwh=9.87654,
            power_kw=3.45678,
            efficiency=0.912345,
            wear_per_kwh=0.0313131,
            initial_kwh=4.32109,
        ),
        "generator": Generator(max_kw=1.23456, cost=0.212121, slope=0.0171717),
        "elastic": Elastic(share=0.191919, value=0.272727, slope=0.414141),
    }
    load, pv = np.random.default_rng(0).uniform(0.1, 2, (2, 24)).round(6)
    heard = []

    async def listen(simulation):
        simulation.world.lose = lambda message, to: heard.append(message.model_dump_json())

    await run(
        community_of(home("a", load, pv, **devices), home("b", pv), mechanism=mechanism),
        tmp_path,
        before=listen,
    )
    words, numbers = set(), set()
    for text in heard:
        json.loads(text, object_hook=words.update, parse_float=lambda number: numbers.add(abs(float(number))))
    assert len(heard) > 100
    assert not [
        w
        for w in words
        for hint in ("batt", "stored", "load", "pv", "cost", "gener", "elast", "wear")
        if hint in w
    ]
    assert not numbers & {value for device in devices.values() for _, value in device if value}
    assert not numbers & set(load)


@pytest.mark.parametrize("mechanism", MECHANISMS)
async def test_a_silent_node_stops_nobody_and_runs_its_battery_for_its_own_home(mechanism, tmp_path):
    async def cut_off(simulation):
        def lose(message, to):
            return (
                to == "home-04" or getattr(message, "member", "") == "home-04"
            ) and simulation.slots_done < 23

        simulation.world.lose = lose

    result = await run(street(4, 6).changed(mechanism=mechanism), tmp_path, before=cut_off)
    silent = result.slots.query("member == 'home-04'")[:23]
    assert (silent["battery_kwh"] * (silent["load_kwh"] - silent["pv_kwh"]) <= 0).all()
    assert silent["battery_kwh"].abs().sum() > 1
    # Its readings come late, and correct every slot.
    np.testing.assert_allclose(silent["net_kwh"], silent.eval("load_kwh - pv_kwh + battery_kwh"), atol=0.0011)
    # The others do as if it had never been a member. Peers may pick another of the equal optima.
    community = street(4, 6).changed(mechanism=mechanism)
    rest = replace(community, members=tuple(m for m in community.members if m.id != "home-04"))
    without = feira.simulate(rest, days=1, yardsticks=False).slots.query("member == 'home-01'")[:23]
    beside = result.slots.query("member == 'home-01'")[:23]
    assert without["local_kwh"].abs().sum() > 1
    if mechanism == "p2p":
        assert beside["battery_kwh"].abs().sum() == pytest.approx(
            without["battery_kwh"].abs().sum(), rel=0.05
        )
    else:
        np.testing.assert_allclose(beside["battery_kwh"], without["battery_kwh"], atol=1e-6)
    assert verify(tmp_path / "ledger.db").ok


async def test_forged_replayed_and_oversized_messages_are_counted_and_harm_nothing(tmp_path, mosquitto):
    community, heard = street(4, 3), []

    async def meddle(simulation):
        world, parties = simulation.world, simulation.parties
        world.lose = lambda message, to: heard.append(message)
        if simulation.slots_done == 12:
            link = world.actors["home-01"].link
            for kind in (Call, Proposal, Filing):
                old = next(message for message in heard if isinstance(message, kind))
                topic, key = (
                    topics.topic_of(parties.charter.id, old),
                    parties.coordinator if kind is Call else parties.signers[old.member],
                )
                for payload in (
                    wire.seal(topic, old, key),
                    wire.seal(topic, old, signer("eve")),
                    b"x" * 50_000,
                ):
                    link.publish(topic, payload)

    (tmp_path / "clean").mkdir()
    clean, meddled = (
        await run(community, tmp_path / "clean"),
        await run(community, tmp_path, before=meddle, broker=mosquitto.url),
    )
    assert {"forged": 5, "oversized": 5, "stale": 4}.items() <= meddled.summary["dropped"].items()
    pd.testing.assert_frame_equal(meddled.slots, clean.slots, check_exact=True)
    assert verify(tmp_path / "ledger.db").ok


async def test_a_broker_restart_in_mid_round_counts_each_message_once(tmp_path, mosquitto):
    restarted = []

    async def arm(simulation):
        def restart(message, to):
            if (
                isinstance(message, Call)
                and message.round == 1
                and simulation.slots_done == 12
                and not restarted
            ):
                restarted.append(mosquitto.stop())
                asyncio.get_running_loop().call_later(0.5, mosquitto.start)

        simulation.world.lose = restart

    (tmp_path / "clean").mkdir()
    clean, broken = (
        await run(street(4, 3), tmp_path / "clean"),
        await run(street(4, 3), tmp_path, before=arm, broker=mosquitto.url),
    )
    assert restarted
    pd.testing.assert_frame_equal(broken.slots, clean.slots, check_exact=True)


def test_a_solver_failure_costs_a_round_and_not_the_slot(monkeypatch, caplog):
    solve, calls = osqp.OSQP.solve, iter(range(10**9))

    def sometimes(self, **options):
        result = solve(self, **options)
        if next(calls) % 7 == 0:
            result.x = result.x * np.nan
        return result

    monkeypatch.setattr(osqp.OSQP, "solve", sometimes)
    monkeypatch.setattr(LoneBattery, "suits", lambda *_: False)
    assert feira.simulate(street(2, 6), days=1).summary["captured"] > 0.9
    assert "the solver failed" in caplog.text


async def test_peers_trade_while_the_coordinator_is_stopped_and_are_settled_afterwards(tmp_path, mosquitto):
    community = street(4, 3).changed(mechanism="p2p")

    async def interrupt(simulation):
        world, parties, done = simulation.world, simulation.parties, simulation.slots_done
        if done == 0:
            for member in community.members:
                await world.remove(member.id)
                store = Store(tmp_path / f"{member.id}.db")
                made = make_agent(
                    parties.charter, parties.signers[member.id], member, simulation.period, store=store
                )
                simulation.agents[member.id], simulation.houses[member.id] = made
                await world.add(member.id, made[0])
        if done == 10:
            await world.remove(None)
        if done == 13:
            stopped = [simulation.period.start + 3600 * hour for hour in (10, 11, 12)]
            assert [simulation.ledger.state(slot).latest for slot in stopped] == [None] * 3
            on_disk = Store(tmp_path / "home-03.db", read_only=True).filings()
            assert {filing.slot for filing in on_disk if filing.trades} >= set(stopped)
            simulation.market = simulation.new_market()
            await world.add(None, simulation.market)
        if done == 15:
            for hour in (10, 11, 12):
                assert simulation.ledger.settlement(simulation.period.start + 3600 * hour).paid_trades

    (tmp_path / "clean").mkdir()
    clean, stopped = (
        await run(community, tmp_path / "clean"),
        await run(community, tmp_path, before=interrupt, broker=mosquitto.url),
    )
    pd.testing.assert_frame_equal(stopped.slots, clean.slots, check_exact=True)
    assert verify(tmp_path / "ledger.db", receipts=Store(tmp_path / "home-03.db").receipts()).ok


@pytest.mark.parametrize("mechanism", MECHANISMS)
def test_only_the_community_keeps_the_grid_limits_while_it_runs(mechanism):
    load, pv = np.tile([1, 7, 2, 0], 3), np.tile([0, 0, 0, 9], 3)
    members = home("a", load, pv, 30), home("chp", generator=Generator(max_kw=12, cost=0.9))
    community = community_of(*members, grid=Grid(import_limit_kw=5, export_limit_kw=3), mechanism=mechanism)
    result = feira.simulate(community)
    net, grid = result.market["net_kwh"], result.summary["grid"]
    if mechanism == "community":
        # The limits bind, and up to 3% is kept in hand.
        assert 0.965 < net.min() / -3 <= 1.001 and 0.965 < net.max() / 5 <= 1.001 and grid["breaches"] == 0
    else:
        assert grid["breaches"] == 6
        assert "does not enforce" in result.summary["warnings"][0]


async def test_the_api_works_inside_a_running_event_loop():
    community = community_of(home("roof", [0, 0], [2, 2]), home("flat", [1, 1]))
    assert feira.simulate(community, broker="embedded").slots["local_kwh"].tolist() == [-1, 1, -1, 1]
    assert feira.clear(community).summary["captured"] == pytest.approx(1)


def test_where_there_is_no_gain_captured_is_null_with_the_reason():
    summary = feira.simulate(community_of(home("a", [1, 2]), home("b", [2, 1]))).summary
    assert (summary["captured"], summary["captured_reason"]) == (None, "there is no gain to capture")


def test_data_that_do_not_cover_the_period_are_refused_by_name():
    short = replace(home("b"), profile=Data([1] * 30), source="b.csv")
    with pytest.raises(
        feira.InputError, match=r"b\.csv does not cover .* it runs from 2026-03-02 00:00 to 2026-03-03 06:00"
    ):
        feira.simulate(community_of(home("a", [1] * 48), short), days=2)


async def test_a_peer_that_sends_absurd_offers_is_ignored_and_flagged_to_the_operator(tmp_path):
    flags = set()

    async def corrupt(simulation):
        def lose(message, to):
            if isinstance(message, Offer) and message.member == "home-02" and message.price:
                message.price[0] = 1e9

        simulation.world.lose = lose
        status = simulation.market.status(simulation.world.now())
        flags.update((name, flag) for name, member in status.members.items() for flag in member.flags)

    result = await run(street(4, 3).changed(mechanism="p2p"), tmp_path, before=corrupt)
    assert flags == {("home-02", "malformed, says home-01"), ("home-02", "malformed, says home-03")}
    assert set(result.trades["seller"]) | set(result.trades["buyer"]) == {"home-01", "home-03"}


@pytest.mark.parametrize("mechanism", MECHANISMS)
def test_a_connection_binds_the_market_and_the_yardsticks_alike(mechanism, caplog):
    chp = replace(home("chp", generator=Generator(max_kw=10, cost=0.05)), connection_kw=2)
    heavy = replace(home("heavy", [3] * 3), connection_kw=2)
    result = feira.simulate(community_of(chp, heavy, mechanism=mechanism))
    assert result.slots.query("member == 'chp'")["net_kwh"].tolist() == pytest.approx([-2] * 3, abs=0.01)
    assert result.summary["bills"]["chp"]["alone"] == pytest.approx(3 * 2 * (0.05 - 0.1), abs=1e-4)
    assert (result.summary["worse_off"], "refused" in caplog.text) == ([], False)


def test_a_fee_that_leaves_nothing_to_trade_still_breaks_ties_towards_sooner():
    battery = Battery(capacity_kwh=3, power_kw=3, initial_kwh=3, efficiency=1)
    tariff = {"buy": 0.3, "sell": 0.1, "local_fee": 0.25}
    slots = feira.simulate(community_of(home("a", [1] * 4, battery=battery), tariff=tariff)).slots
    assert slots["battery_kwh"].tolist() == pytest.approx([-1, -1, -1, 0], abs=0.1)
