"""Which readings count, and on which terms. `pv` exports 5 kWh, and two neighbours import 2 and 1."""

import sqlite3
from contextlib import closing, suppress

import pytest

from coordinator.billing import BillingPeriod, close_period
from coordinator.intake import MOST_READINGS, REVISIONS_A_DAY
from coordinator.ledger import LedgerError, verify
from coordinator.ledger.corrections import correct, reprice, tariffs_between
from coordinator.ledger.records import ROW_TABLES, Tenure
from coordinator.registry import Dates
from protocol.errors import Dropped
from protocol.messages import Refusal
from protocol.tariff import Tariff
from tests.coordinator.office import DAY, USUAL, Office, day
from tests.parties import HOUR, START, charter_of

HONEST = {"pv": -0.5, "ana": 0.2, "bia": 0.1}
EVEN = {"pv": (0, 3000), "ana": (2000, 0), "bia": (1000, 0)}
BUYERS = {"ana": USUAL["ana"], "bia": USUAL["bia"]}


@pytest.fixture
def office(tmp_path):
    return Office(tmp_path)


@pytest.mark.parametrize("running", [True, False])
def test_a_ledger_that_was_cut_is_not_added_to(office, running):
    office.run(3)
    with closing(sqlite3.connect(office.path)) as db, db:
        for table in ("records", *ROW_TABLES):
            db.execute(f"DELETE FROM {table} WHERE record >= ?", [office.ledger.head().record - 1])
        db.execute("UPDATE head SET (record, signature) = (SELECT max(record), signature FROM records)")
    if running:
        office.run(1)
        assert "cut short" in office.market.status(office.now).ledger_error
    else:
        with pytest.raises(LedgerError, match="cut short"):
            office.restart()
    assert "cut short" in verify(office.path).fault


@pytest.mark.parametrize("change", ["amend", "restart"])
def test_a_slot_settles_on_the_terms_that_were_in_force_in_it(office, change):
    office.now = START + HOUR + 1
    getattr(office, change)(tariff={"buy": 0.5, "sell": 0.2}, local_price="midpoint")
    office.restart()
    for hour in (2, 1, 0):
        office.settle(START + hour * HOUR)
    assert [office.price(START + hour * HOUR) for hour in range(3)] == [0.1, 0.1, 0.35]


def on_record(office, hours):
    terms = [office.market.bookkeeper.chronicle.terms(START + hour * HOUR) for hour in hours]
    return [(each.buy / 1e6, each.local_price) for each in terms]


DEARER = {"tariff": {"buy": 0.5, "sell": 0.2}, "local_price": "midpoint"}
BEFORE, AFTER = (0.3, "marginal"), (0.5, "midpoint")


def test_a_clock_that_is_set_back_does_not_carry_a_change_back_over_settled_slots(office):
    office.run(3)
    office.amend(**DEARER)
    office.run(2)
    office.now -= 4 * HOUR
    office.restart()
    assert on_record(office, range(6)) == [BEFORE] * 3 + [AFTER] * 3


def test_a_slot_that_was_settled_far_ahead_does_not_put_a_change_off(office):
    office.run(3)
    office.settle(START + 300 * DAY)
    office.now = START + 3 * HOUR - 120
    office.restart(**DEARER)
    assert on_record(office, range(5)) == [BEFORE] * 3 + [AFTER] * 2


def test_a_change_that_was_dated_by_a_fast_clock_and_undone_never_holds(office):
    old = {name: getattr(office.charter, name) for name in DEARER}
    office.now += 2 * DAY
    office.amend(**DEARER)
    office.now = START
    office.restart(**old)
    assert on_record(office, (0, 48, 72)) == [BEFORE] * 3


@pytest.mark.parametrize("told_at", [0, DAY + 5 * HOUR], ids=["ahead", "during an outage"])
def test_a_change_of_tariff_holds_from_its_first_day(office, told_at):
    office.now += told_at
    office.dates = Dates([(0, office.charter.tariff), (START + DAY, Tariff(buy=0.4, sell=0.15))])
    office.restart()
    office.settle(START + DAY - HOUR)
    office.settle(START + DAY)
    assert (office.price(START + DAY - HOUR), office.price(START + DAY)) == (0.1, 0.15)


@pytest.mark.parametrize("registers", [USUAL, EVEN], ids=["surplus", "balance"])
def test_a_restart_before_settling_keeps_the_negotiated_price(office, registers):
    office.negotiate(pv=-5.0, ana=2.0, bia=1.0)
    office.restart()
    office.settle(START, registers)
    assert office.price() == 0.1


@pytest.mark.parametrize(
    "mistake",
    [
        {"buy": 32},
        {"buy": 32, "sell": 10},
        {"local_fee": 2},
        {"buy": 0.032, "sell": 0.01, "local_fee": 0.002},
    ],
    ids=str,
)
def test_a_typo_is_queried_at_once_and_repriced(tmp_path, caplog, mistake):
    right, short = {"buy": 0.32, "sell": 0.1, "local_fee": 0.02}, {"pv": (0, 1000), "ana": (4000, 0)}
    office = Office(tmp_path, list(short), tariff=right)
    office.run(3, short)
    office.amend(tariff=right | mistake)
    assert "mistyped" in caplog.text and office.flags(None) == ("price jump",)
    office.run(3, short)
    office.amend(tariff=right)
    office.run(3, short)
    meant = {"pv": -2.7, "ana": 11.52}
    assert office.amounts() != meant and office.doubts() == [(None, "price out of line", 3)]

    tariffs = tariffs_between([(0, office.charter.tariff)], START, START + 9 * HOUR, office.now)
    assert reprice(office.ledger, tariffs).repriced == 3
    assert office.amounts() == meant and office.doubts() == []
    head = office.ledger.head()
    assert reprice(office.ledger, tariffs).repriced == 0 and office.ledger.head() == head


@pytest.mark.parametrize("behind", [HOUR, DAY + HOUR, 90 * DAY])
def test_nothing_counts_from_before_joining_and_the_operator_is_told(office, behind):
    office.run(26)
    close_period(office.ledger, BillingPeriod(day(1), day(1)))
    before, joined = office.amounts(), office.now
    office.amend(members=charter_of(*USUAL, "new").members)
    (answer,) = office.file("new", joined - behind, 0, 9000)
    office.wait()
    assert isinstance(answer, Refusal) and office.amounts() == before
    office.restart()
    assert office.flags("new") == ("reading from before joining",)
    assert office.doubts(2) == [("new", "reading from before joining", None)]


def test_a_clock_that_is_an_hour_behind_keeps_its_readings_out_of_the_pool(office):
    office.run(2)
    office.settle(START + 2 * HOUR, BUYERS)
    office.settle(START + 2 * HOUR, {"pv": USUAL["pv"]}, sent_at=office.now - HOUR)
    assert office.amounts(START + 2 * HOUR) == {"pv": -0.5, "ana": 0.6, "bia": 0.3}
    assert office.doubts() == [("pv", "estimated", 1), ("pv", "wrong clock", None)]


def test_a_last_day_may_be_given_late_and_taken_back(office):
    office.run(48)
    whole = office.amounts()
    office.dates = Dates(tenures={"ana": Tenure(until=START + DAY)})
    office.amend()
    assert office.amounts(START + DAY) == {"pv": -12.0, "ana": 0.0, "bia": 2.4}
    assert isinstance(office.file("ana", START + 47 * HOUR, 1, 0, revision=1)[0], Refusal)
    office.dates = Dates(tenures={"ana": Tenure()})
    office.amend()
    assert office.amounts() == whole


def test_an_estimate_stays_out_of_the_pool_until_it_is_corrected(office):
    office.settle(START, BUYERS)
    office.settle(START, {"pv": USUAL["pv"]}, estimated=True)
    assert office.amounts() == {"pv": -0.5, "ana": 0.6, "bia": 0.3}
    assert office.doubts() == [("pv", "estimated", 1)]
    correct(office.ledger, "pv", {START: (0, 5000)})
    assert (office.amounts(), office.doubts()) == (HONEST, [])


def test_an_impossible_reading_is_held_out_and_named_at_closing(office):
    office.settle(START, USUAL | {"pv": (0, 3_000_000)})
    office.restart()
    assert office.amounts() == {"ana": 0.6, "bia": 0.3}
    assert office.doubts() == [("pv", "implausible", 1)]
    office.settle(START, {"pv": USUAL["pv"]}, revision=1)
    assert (office.amounts(), office.doubts()) == (HONEST, [])


def test_each_register_is_ranked_by_itself(office):
    office.settle(START, BUYERS)
    correct(office.ledger, "pv", {START: (100, None)})
    office.settle(START, {"pv": (700, 5000)})
    entry = office.ledger.totals()["pv"]
    assert (entry.import_wh, entry.export_wh) == (100, 5000) and verify(office.path).ok


def test_the_utilitys_file_fills_a_hole(office):
    office.settle(START)
    office.settle(START + 2 * HOUR)
    for member, registers in USUAL.items():
        assert correct(office.ledger, member, {START + HOUR: registers}).corrected == 1
    assert office.amounts(START + HOUR, START + 2 * HOUR) == HONEST and office.doubts() == []


def test_revisions_are_capped_by_slot_and_by_day(office):
    office.run(240)
    before = office.ledger.head().record
    for revision in range(1, 9):
        for slot in range(START, START + 240 * HOUR, HOUR):
            with suppress(Dropped):
                office.file("ana", slot, 2000 + revision, 0, revision)
        office.wait()
    slots = [office.ledger.state(START + hour * HOUR) for hour in range(240)]
    assert {state.filings["ana"] for state in slots[:190]} == {1}, "after two days a measurement stands"
    assert max(state.filings["ana"] for state in slots) == MOST_READINGS
    assert 100 < office.ledger.head().record - before <= REVISIONS_A_DAY + 2
    assert "revision refused" in office.flags("ana")
