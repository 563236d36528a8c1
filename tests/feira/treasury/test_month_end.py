"""Month-ends through the commands. At the midpoint of 0.30 and 0.10, neighbours trade at 0.20."""

import json

import pytest

from feira.cli import main
from tests.feira.pilot.live import new_folder
from tests.feira.treasury.month import Month
from tests.parties import HOUR, START

MARCH_2 = START
ALL = {"pv": (0, 3000), "ana": (2000, 0), "bia": (1000, 0)}


@pytest.fixture
def month(tmp_path):
    month = Month(new_folder(tmp_path, slot_minutes=60, local_price="midpoint"), MARCH_2)
    for member in ALL:
        month.seat(member)
    return month


@pytest.fixture
def feira(month, monkeypatch, capsys):
    """In this process, since a month-end is many commands."""
    monkeypatch.chdir(month.folder.path)

    def run(*arguments, fails=None):
        monkeypatch.setattr("sys.argv", ["feira", *arguments, "--json"])
        with pytest.raises(SystemExit) as ended:
            main()
        out, err = capsys.readouterr()
        if fails:
            assert ended.value.code == 2 and fails in out + err
            return None
        assert ended.value.code == 0, err
        return json.loads(out)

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


def close_days(month, feira, days):
    month.run(days + 1, ALL)
    feira("ledger", "confirm-netting", "ledger.db", "--since", "2026-03-02")
    for day in range(2, 2 + days):
        feira("bill", "ledger.db", "--end", f"2026-03-0{day}", "--close")


ONE_DAY = {"ana": 9.6, "bia": 4.8, "pv": -14.4}


@pytest.mark.parametrize("order", [("02", "03"), ("03", "02")])
def test_bills_that_stood_alone_are_paid_each_for_itself(month, feira, order):
    close_days(month, feira, 2)
    for day in order:
        paid = feira("ledger", "paid", "ledger.db", "--all", "--bill", f"2026-03-{day}")
        assert payments(paid) == {("ana", "pv"): 9.6, ("bia", "pv"): 4.8}
    assert column(feira("bill", "ledger.db"), "balance") == ONE_DAY


def test_a_debt_that_was_carried_forward_is_paid_once(month, feira):
    close_days(month, feira, 1)
    paid = "ledger", "paid", "ledger.db"
    assert feira(*paid, "--all", "--except", "ana", "--except", "bia")["payments"] == []
    assert column(feira("bill", "ledger.db", "--close"), "brought_forward") == ONE_DAY

    feira(*paid, "--from", "bia", "--bill", "2026-03-02", fails="carried to the bill for 2026-03-03")
    feira(*paid, "--from", "bia", "--to", "ana", "--amount", "4.80", "--bill", "2026-03-02")
    assert payments(feira(*paid, "--all")) == {("ana", "pv"): 19.2, ("bia", "pv"): 4.8}
    feira(*paid, "--from", "bia", "--amount", "4.80", fails="more than the 0.00 that is still due from bia")
    feira(*paid, "--from", "bia", "--amount", "-48", fails="bia has paid pv 4.80")
    feira(*paid, "--from", "bia", "--amount", "1", "--overpaid")
    month.run(1, ALL)
    assert column(feira("bill", "ledger.db"), "balance") == {"ana": 14.4, "bia": 3.8, "pv": -18.2}
    assert feira("ledger", "verify", "ledger.db")["ok"]


def test_slips_of_the_pen_are_refused_before_anything_is_entered(month, feira):
    close_days(month, feira, 1)
    before, paid = feira("bill", "ledger.db"), ("ledger", "paid", "ledger.db", "--from", "ana")
    feira(*paid, "--amount", "960", fails="more than the 9.60")
    feira(*paid, "--date", "1999-03-02", fails="before the bill's period")
    feira(*paid, "--date", "2162-03-02", fails="yet to come")
    fee = "ledger", "adjust", "ledger.db", "--all", "--amount", "5", "--reason", "Fee"
    feira(*fee, "--date", "2062-03-03", fails="more than a year")
    feira("bill", "ledger.db", "--close", "--out", "community.toml/bills", fails="not a folder")
    assert feira("bill", "ledger.db") == before


def test_an_adjustment_stays_off_shadow_bills(month, feira):
    month.run(3, ALL)
    feira("ledger", "confirm-netting", "ledger.db", "--since", "2026-03-04")
    fee = "ledger", "adjust", "ledger.db", "--all", "--amount", "5", "--reason", "Fee"
    feira(*fee, "--date", "2026-03-03", fails="shadow bill")
    assert feira(*fee)["date"] == "2026-03-04"


def test_a_last_day_is_booked_while_the_coordinator_is_stopped(month, feira):
    month.run(3, ALL)
    feira(
        "ledger", "adjust", "ledger.db", "--all", "--amount", "5", "--reason", "Fee", "--date", "2026-03-04"
    )
    feira("enroll", "bia", "--last-day", "2026-03-02")
    assert column(feira("bill", "ledger.db"), "total")["bia"] == 4.8
    feira("enroll", "bia", "--remove")
    month.run(1, {"pv": (0, 3000), "ana": (2000, 0)})
    bill = feira("bill", "ledger.db")
    assert (column(bill, "total")["bia"], column(bill, "last_day")["bia"]) == (4.8, "2026-03-02")
    assert [(each["member"], each["kind"]) for each in bill["doubts"]] == [("bia", "charged after leaving")]
    assert feira("ledger", "verify", "ledger.db")["ok"]


@pytest.mark.parametrize("mistyped", [False, True])
def test_a_price_made_on_a_withdrawn_reading_is_doubted_and_can_be_made_anew(month, feira, mistyped):
    month.edit('local_price = "midpoint"', 'local_price = "marginal"')
    if mistyped:
        month.edit("buy = 0.3", "buy = 0.9")
    month.restart()
    month.now += HOUR
    for member, wh in {"pv": (0, 4000), "ana": (2000, 0), "bia": (9000, 0)}.items():
        month.file(member, MARCH_2, *wh)
    month.file("bia", MARCH_2, 0, 0, revision=1)
    month.market.bookkeeper.tick(month.now + HOUR)
    month.stop()
    reprice = "ledger", "reprice", "ledger.db", "--start", "2026-03-02", "--end", "2026-03-02"
    if mistyped:
        month.edit("buy = 0.9", "buy = 0.3")
        feira(*reprice)
    bent = feira("bill", "ledger.db")
    assert column(bent, "total")["ana"] == 0.6
    assert [(each["member"], each["kind"]) for each in bent["doubts"]] == [("bia", "reading withdrawn")]

    assert feira(*reprice, "--local-price", "--dry-run")["amounts"] == {"ana": -0.4, "bia": 0, "pv": 0.4}
    assert feira("bill", "ledger.db") == bent
    assert [feira(*reprice, "--local-price")["repriced"] for _ in range(2)] == [1, 0]
    assert column(feira("bill", "ledger.db"), "total") == {"ana": 0.2, "bia": 0, "pv": -0.4}
    assert feira("ledger", "verify", "ledger.db")["ok"]


def test_a_typo_that_still_stands_is_not_spread_by_repricing(month, feira):
    month.run(1, ALL)
    month.edit("buy = 0.3", "buy = 30")
    month.run(1, ALL)
    feira("ledger", "reprice", "ledger.db", "--start", "2026-03-02", "--end", "2026-03-03", fails="buy is 30")


def test_a_typo_from_the_first_day_is_doubted_and_its_mending_is_not(month, feira, caplog):
    month.edit("buy = 0.3", "buy = 30")
    month.run(2, ALL)
    month.edit("buy = 30", "buy = 0.3")
    month.run(1, ALL)
    assert "mistyped" not in caplog.text
    (doubt,) = feira("bill", "ledger.db")["doubts"]
    assert (doubt["kind"], doubt["first"], doubt["last"]) == ("price out of line", "2026-03-02", "2026-03-03")
