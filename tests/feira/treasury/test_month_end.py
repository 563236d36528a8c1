"""Month-ends through the commands. At the midpoint of 0.30 and 0.10, neighbours trade at 0.20."""

import json

import pytest

from tests.feira.pilot.live import new_folder
from tests.feira.treasury.month import Month
from tests.parties import START

MARCH_2 = START
ALL = {"pv": (0, 3000), "ana": (2000, 0), "bia": (1000, 0)}


@pytest.fixture
def month(tmp_path):
    month = Month(new_folder(tmp_path, slot_minutes=60, local_price="midpoint"), MARCH_2)
    for member in ALL:
        month.seat(member)
    return month


@pytest.fixture
def feira(month, run_feira):
    def run(*arguments, fails=None):
        result = run_feira(*arguments, "--json", cwd=month.folder.path)
        if fails:
            assert result.returncode == 2 and fails in result.stdout + result.stderr
            return None
        assert result.returncode == 0, result.stderr
        return json.loads(result.stdout)

    return run


def column(bill, name):
    return {statement["member"]: statement[name] for statement in bill["statements"]}


def payments(bill):
    return {(each["payer"], each["payee"]): each["amount"] for each in bill["payments"]}


def test_a_mistyped_tariff_is_repriced_and_a_dated_one_is_not(month, feira):
    month.edit("[broker]", "[[tariff_change]]\nsince = 2026-03-05\nbuy = 0.5\n\n[broker]")
    month.run(1, ALL)
    month.edit("buy = 0.3", "buy = 30")
    month.run(1, ALL)
    month.edit("buy = 30", "buy = 0.3")
    month.run(2, ALL)
    wrong = feira("bill", "ledger.db")
    assert [(each["kind"], each["first"]) for each in wrong["doubts"]] == [
        ("price out of line", "2026-03-03")
    ]

    days = "--start", "2026-03-02", "--end", "2026-03-05"
    assert feira("ledger", "reprice", "ledger.db", *days, "--dry-run")["repriced"] == 24
    assert feira("bill", "ledger.db") == wrong
    assert feira("ledger", "reprice", "ledger.db", *days)["repriced"] == 24
    right = feira("bill", "ledger.db")
    # Three days at 0.20, and one at 0.30.
    assert column(right, "total") == {"ana": 43.2, "bia": 21.6, "pv": -64.8} and right["doubts"] == []
    assert feira("ledger", "verify", "ledger.db")["ok"]


def test_a_member_who_moved_out_unannounced_gets_a_final_bill(month, feira):
    month.run(2, ALL)
    feira("enroll", "bia", "--last-day", "2026-03-01", fails="joined on 2026-03-02")
    feira("enroll", "bia", "--last-day", "2026-03-02")
    feira("enroll", "bia", "--name", "Bia <b>")
    month.run(1, {"pv": (0, 3000), "ana": (2000, 0)})
    bill = feira("bill", "ledger.db", "--out", "bills")
    assert column(bill, "total") == {"ana": 28.8, "bia": 4.8, "pv": -38.4} and bill["doubts"] == []
    assert column(bill, "last_day")["bia"] == "2026-03-02"
    page = (month.folder.path / "bills/members/statement-bia.html").read_text()
    assert "Bia &lt;b&gt;" in page and "your last bill" in page
    assert feira("ledger", "verify", "ledger.db")["ok"]


@pytest.mark.parametrize("treasurer", [False, True])
def test_what_a_late_payer_owes_is_carried_forward(month, feira, treasurer):
    if treasurer:
        month.edit("[broker]", '[billing]\ntreasurer = "The association"\ndue_days = 10\n\n[broker]')
    month.run(2, ALL)
    payee = "(community)" if treasurer else "pv"
    feira("ledger", "confirm-netting", "ledger.db", "--since", "2026-03-02")
    feira("ledger", "paid", "ledger.db", "--all", fails="final")
    cost = "--all", "--split", "--amount", "3", "--to", "pv", "--reason", "A cable"
    feira("ledger", "adjust", "ledger.db", *cost)
    first = feira("bill", "ledger.db", "--end", "2026-03-02", "--close")
    assert column(first, "balance") == {"ana": 10.6, "bia": 5.8, "pv": -16.4}
    assert payments(first)["bia", payee] == 5.8

    feira("ledger", "paid", "ledger.db", "--all", "--except", "bia")
    second = feira("bill", "ledger.db", "--close")
    assert column(second, "balance") == {"ana": 9.6, "bia": 10.6, "pv": -14.4 if treasurer else -20.2}
    assert feira("bill", "ledger.db", "--start", "2026-03-02", "--end", "2026-03-02") == first

    feira("ledger", "paid", "ledger.db", "--all")
    month.run(1, ALL)
    assert column(feira("bill", "ledger.db"), "balance") == {"ana": 9.6, "bia": 4.8, "pv": -14.4}
    assert feira("ledger", "verify", "ledger.db")["ok"]
