from collections import Counter
from datetime import date
from decimal import Decimal

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from coordinator.billing import (
    BillingPeriod,
    Payment,
    choose_period,
    close_period,
    confirm_netting,
    make_bill,
    periods,
)
from coordinator.ledger import verify
from protocol.errors import InputError
from tests.coordinator.ledger.street import Street, march


def days(first, last=None):
    return BillingPeriod(march(first), march(last or first))


def amounts(charges):
    return [str(amount) for amount in (charges.neighbours, charges.fee, charges.utility, charges.total)]


@pytest.fixture
def street(tmp_path):
    street = Street(tmp_path)
    street.settle_days(march(1), march(3))
    return street


def test_a_days_statements(street):
    bill = make_bill(street.ledger, days(2))
    ana, bia = bill.statements
    assert amounts(ana.due) == ["-13.20", "0.00", "0.00", "-13.20"]
    assert amounts(bia.due) == ["13.20", "2.40", "24.00", "39.60"]
    assert (ana.saving, bia.saving) == (Decimal("8.40"), Decimal("8.40"))
    assert bill.payments == (Payment("bia", "ana", Decimal("13.20")),)
    assert (bill.slots, bia.slots_read, bill.closed, bill.payable) == (24, 24, False, False)


def test_days_follow_the_local_clock(tmp_path):
    street = Street(tmp_path, timezone="Europe/Lisbon", currency="JPY")
    street.settle_days(march(29), march(31))
    bill = make_bill(street.ledger, days(30))
    assert (bill.slots, bill.statements[1].entry.import_wh) == (23, 46_000)
    assert str(bill.statements[1].due.total) == "38"  # 37.95, and yen have no cents.


def test_a_closed_period_is_final_and_its_correction_is_billed_once(street):
    ledger = street.ledger
    close_period(ledger, days(1))
    first = make_bill(ledger, days(1))
    street.settle(street.slot(march(1), 5), {"caio": (0, 1000)})
    assert first.closed and make_bill(ledger, days(1)) == first

    for _ in ("open", "closed"):
        _ana, bia, caio = make_bill(ledger, days(2)).statements
        assert amounts(bia.corrections) == ["0.55", "0.10", "-1.00", "-0.35"]
        assert (str(bia.due.total), str(caio.due.total), caio.slots_read) == ("39.25", "-0.55", 0)
        assert not any(s.corrections.total for s in make_bill(ledger, days(3)).statements)
        close_period(ledger, days(2))
    assert len(ledger.closings()) == 2 and verify(street.path).ok


def test_bills_are_shadows_until_netting_is_confirmed(street):
    ledger = street.ledger
    confirm_netting(ledger, march(3))
    confirm_netting(ledger, march(2))
    assert choose_period(ledger) == days(1)
    assert periods(ledger) == [days(1), days(2, 31)]
    with pytest.raises(InputError, match="payable from 2025-03-02, which lies within"):
        make_bill(ledger, days(1, 2))
    close_period(ledger, days(1))
    with pytest.raises(InputError, match="shadow bills up to 2025-03-01 are final"):
        confirm_netting(ledger, march(1))

    street.settle(street.slot(march(1), 5), {"caio": (9000, 0)})
    close_period(ledger, days(2))
    shadow, real = make_bill(ledger, days(1)), make_bill(ledger, days(2))
    assert (shadow.payable, real.payable) == (False, True)
    # Nobody pays for a correction to a day that was never payable.
    assert [(s.member, s.corrections.total) for s in real.statements] == [("ana", 0), ("bia", 0)]
    street.settle(street.slot(march(2), 5), {"bia": (3000, 0)}, revision=1)
    assert make_bill(ledger, days(3)).statements[1].corrections.total == 1
    with pytest.raises(InputError, match="some of them are final"):
        confirm_netting(ledger, march(4))
    assert verify(street.path).ok


def test_only_whole_settled_days_close_and_in_order(street):
    ledger = street.ledger
    street.settle(street.slot(march(4)))
    assert (choose_period(ledger), choose_period(ledger, whole_days=True)) == (days(1, 4), days(1, 3))
    with pytest.raises(InputError, match="2025-03-04 is not yet settled to its end"):
        close_period(ledger, days(1, 4))
    with pytest.raises(InputError, match="--start 2025-03-01 --end 2025-03-01"):
        close_period(ledger, days(2))
    close_period(ledger, days(1, 2))
    with pytest.raises(InputError, match="start on 2025-03-03"):
        make_bill(ledger, days(2, 3))
    assert (choose_period(ledger), choose_period(ledger, march(1))) == (days(3, 4), days(1, 2))


def test_an_empty_ledger_has_no_period(tmp_path):
    ledger = Street(tmp_path).ledger
    assert periods(ledger) == []
    with pytest.raises(InputError, match="no slot has been settled"):
        choose_period(ledger)


def test_a_month_has_its_own_length_and_a_sensible_year():
    with pytest.raises(InputError, match="out of range"):
        BillingPeriod.month_of(date(9999, 12, 1))
    assert BillingPeriod.month_of(date(2024, 2, 9)) == BillingPeriod(date(2024, 2, 1), date(2024, 2, 29))


WH = st.integers(0, 5000)
FILING = st.tuples(
    st.integers(1, 4), st.dictionaries(st.sampled_from("abcde"), st.tuples(WH, WH), min_size=1)
)


@settings(max_examples=40)
@given(st.lists(FILING | st.just("close"), max_size=14))
def test_every_amount_is_billed_exactly_once_whenever_it_arrives(tmp_path_factory, events):
    street = Street(tmp_path_factory.mktemp("street"), "abcde")
    street.settle(street.slot(march(1)), {})
    street.settle(street.slot(march(20)), {})
    closed = []
    for revision, event in enumerate(events):
        if event == "close":
            close_period(street.ledger, days(len(closed) + 1))
            closed.append(make_bill(street.ledger, days(len(closed) + 1)))
        else:
            street.settle(street.slot(march(event[0]), 12), event[1], revision=revision)
    bills = [make_bill(street.ledger, period) for period in periods(street.ledger)]
    assert bills[:-1] == closed

    billed = Counter()
    for bill in bills:
        paid = Counter()
        for payment in bill.payments:
            assert payment.amount > 0
            paid[payment.payer] += payment.amount
            paid[payment.payee] -= payment.amount
        assert len(bill.payments) < max(len(bill.statements), 1)
        for statement in bill.statements:
            assert paid[statement.member] == statement.due.neighbours
            assert statement.charges.total <= statement.charges.utility_only
            billed[statement.member] += statement.due.total
    for member, entry in street.ledger.totals().items():
        assert abs(billed[member] - Decimal(entry.amount) / 10**6) <= Decimal("0.01") * len(bills)
