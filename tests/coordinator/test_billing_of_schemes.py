"""Bills under own tariffs and behind one connection. The tariff is that of `street`."""

import random
from datetime import date
from decimal import Decimal

import pytest

from coordinator.billing import COMMUNITY, BillingPeriod, close_period, confirm_netting, make_bill
from coordinator.billing.postings import adjust, record_payments
from coordinator.ledger import verify
from feira.treasury.page import render_statements
from feira.treasury.statements import summarise_bill
from protocol.errors import InputError
from tests.coordinator.ledger.schemes import CONNECTION, OWN, Schemes
from tests.coordinator.ledger.street import march

HOMES = {"ana": (0, 1000), "bia": (3000, 0), "caio": (1000, 0)}
BEHIND = HOMES | {"main": (3400, 0)}
PEAK = CONNECTION | {"peak_charge": 31_000_000}  # 1.00 for each kW and day of March.


def days(first, last=None):
    return BillingPeriod(march(first), march(last or first))


def book_day(street, day, registers, **terms):
    for hour in range(24):
        street.book(street.slot(day, hour), registers, **terms)


def of(bill):
    return {statement.member: statement for statement in bill.statements}


@pytest.fixture
def street(tmp_path):
    street = Schemes(tmp_path)
    confirm_netting(street.ledger, march(1))
    return street


@pytest.mark.parametrize(("rule", "price"), [({}, 0.6), ({"local_price": "fixed", "local": 1}, 0.3)])
def test_lines_have_each_members_own_prices(street, rule, price):
    registers = {"ana": (0, 5000), "bia": (3000, 0), "caio": (1000, 500)}
    street.book(street.slot(march(1)), registers, own=OWN, **rule)
    street.book(
        street.slot(march(1), 1), {"bia": (1000, 700), "caio": (0, 0)}, own=OWN, buy=2_000_000, fee=1_450_000
    )
    lines = {member: one.lines for member, one in of(make_bill(street.ledger, days(1))).items()}
    assert (lines["bia"].from_utility.price, lines["bia"].to_utility.price) == (1.5, 0.1)
    assert lines["ana"].to_utility.price == 0.3
    assert lines["caio"].from_neighbours.price == lines["caio"].to_neighbours.price == price


def test_an_own_tariff_that_is_out_of_line_is_that_members_doubt(street):
    for hour in range(4):
        street.book(street.slot(march(1), hour), HOMES, own={"bia": (1_500_000 if hour else 15_000_000, 0)})
    doubts = make_bill(street.ledger, days(1)).doubts
    assert [(d.member, d.slots) for d in doubts if d.kind == "price out of line"] == [("bia", 1)]


def test_a_missing_file_and_a_split_are_named(tmp_path):
    street = Schemes(tmp_path, nodeless=("caio",))
    book_day(street, march(1), {"ana": (0, 1000), "bia": (3000, 0)})
    close_period(street.ledger, days(1))
    assert ("caio", "file missing") in [doubt[:2] for doubt in make_bill(street.ledger, days(1)).doubts]
    street.ledger.take_split(street.slot(march(1)), {"bia": 100})
    bill = make_bill(street.ledger, days(2))
    assert [reason.cause for reason in of(bill)["bia"].reasons] == ["split"]
    assert "operador da rede" in render_statements(bill, "pt-BR", "bia")


def test_members_share_the_main_meters_bill_and_pay_it_to_the_community(street):
    book_day(street, march(1), BEHIND, **PEAK)
    bill = make_bill(street.ledger, days(1))
    summary = summarise_bill(bill)
    rows = {row["member"]: row for row in summary["statements"]}
    # Of 1 kWh that ana gives in each hour, 0.6 show as not imported, and the rest is lost.
    assert {member: (row["losses"], row["peak"]) for member, row in rows.items()} == {
        "ana": (0, 0),
        "bia": (1.44, 2.55),
        "caio": (0.48, 0.85),
    }
    assert summary["connection"]["utility"] == 85.0 == pytest.approx(24 * 3.4 + 3.4)
    assert sum(s.balance for s in bill.statements) == bill.connection.utility + bill.connection.fee
    assert all(s.balance == s.due.total for s in bill.statements)
    assert all(COMMUNITY in (payment.payer, payment.payee) for payment in bill.payments)
    assert of(bill)["bia"].saving == Decimal("3.78") == 24 * Decimal("0.45") * Decimal("0.35")
    assert not bill.doubts
    page = render_statements(bill, "en", "bia")
    assert "Share of the peak charge" in page
    assert "sends its own bill" not in page


def test_a_month_in_parts_with_corrections_comes_to_the_utilitys_bill(street):
    rng, main, bills = random.Random(1), {}, []

    def book(slot, revision=0, most=4000):
        registers = {member: (rng.randrange(2000), rng.randrange(900)) for member in HOMES}
        main[slot] = rng.randrange(most // 2, most), rng.randrange(300)
        street.book(slot, registers | {"main": main[slot]}, revision, own=OWN, **PEAK)

    for first, last, most in ((1, 10, 4000), (11, 20, 6000), (21, 31, 3000)):
        for slot in (street.slot(march(first)), street.slot(march(last), 5), street.slot(march(last), 23)):
            book(slot, most=most)
        book(street.slot(march(1)), revision=first)
        close_period(street.ledger, days(first, last))
        bills.append(make_bill(street.ledger, days(first, last)))
        record_payments(street.ledger, march(last), but=["bia"])
    book(street.slot(march(10), 5), revision=1, most=20_000)
    april = make_bill(street.ledger, BillingPeriod.month_of(date(2025, 4, 1)))
    assert [make_bill(street.ledger, bill.period) for bill in bills] == bills
    bills.append(april)

    def coins(amount):
        return amount.quantize(Decimal("0.01"), "ROUND_HALF_UP")

    energy = sum(
        coins(
            sum(
                Decimal(5 * taken - given) / 5000
                for slot, (taken, given) in main.items()
                if start <= slot < end
            )
        )
        for start, end in ((street.slot(b.period.first), street.slot(b.period.last, 24)) for b in bills[:3])
    )
    peak = coins(Decimal(max(taken for taken, _ in main.values())) * 31 / 1000)
    assert sum(s.due.peak for bill in bills for s in bill.statements) == peak
    assert sum(s.due.to_utility for bill in bills for s in bill.statements) == energy + peak
    assert sum(bill.connection.utility for bill in bills) == energy + peak
    assert of(april)["bia"].balance == sum(of(bill)["bia"].due.total for bill in bills)
    for statement in (s for bill in bills for s in bill.statements):
        assert sum(reason.amount for reason in statement.reasons) == statement.corrections.total
    assert verify(street.path).fault is None


def test_a_silent_main_meter_is_a_doubt_and_its_late_reading_a_correction(street):
    book_day(street, march(1), HOMES, **PEAK)
    close_period(street.ledger, days(1))
    first = make_bill(street.ledger, days(1))
    assert [(d.member, d.kind, d.slots) for d in first.doubts] == [("main", "main meter silent", 24)]
    assert "The main meter was not read" in render_statements(first, "en", "bia")
    book_day(street, march(1), {"main": BEHIND["main"]})
    second = make_bill(street.ledger, days(2))
    assert [reason.cause for reason in of(second)["bia"].reasons] == [
        "main meter's reading",
        "losses",
        "peak",
    ]
    assert first.connection.utility + second.connection.utility == 85
    assert "main" not in of(second)


def test_only_the_days_behind_one_connection_are_paid_through_the_community(street):
    book_day(street, march(1), HOMES)
    book_day(street, march(2), BEHIND, **PEAK)
    both, apart, behind = (make_bill(street.ledger, period) for period in (days(1, 2), days(1), days(2)))
    assert apart.connection is None
    assert both.connection == behind.connection
    assert of(both)["bia"].balance == of(apart)["bia"].due.neighbours + of(behind)["bia"].due.total
    assert not both.doubts
    assert "sends its own bill" in render_statements(both, "en", "bia")
    street.book(street.slot(march(1)), {"main": (3000, 0)})
    assert [d.kind for d in make_bill(street.ledger, days(1, 2)).doubts] == ["main meter billed as a member"]


def test_the_main_meter_has_no_account(street):
    street.book(street.slot(march(1)), BEHIND, **CONNECTION)
    assert list(adjust(street.ledger, [], Decimal(5), "Dues", day=march(9))[1]) == list(HOMES)
    with pytest.raises(InputError, match="main is the main meter"):
        adjust(street.ledger, ["main"], Decimal(5), "Dues")
