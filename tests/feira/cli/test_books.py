import csv

import pytest

from coordinator.billing import choose_period, make_bill
from feira.treasury.outputs import write_bill
from node.store import Store
from tests.coordinator.ledger.street import Street, march
from tests.feira.pilot.downloads import feira


@pytest.fixture
def street(tmp_path):
    street = Street(tmp_path)
    street.settle_days(march(1), march(2))
    return street


def rows(path):
    return list(csv.DictReader(path.read_text().splitlines()))


def test_verify_prints_the_key_checks_receipts_and_names_a_faulty_slot(street, run_feira, tmp_path):
    slot, store = street.slot(march(1), 18), Store(tmp_path / "node.db")
    store.keep_receipt(street.receipt(slot, "ana"), clears=None)
    sound = run_feira("ledger", "verify", street.path, "--receipts", tmp_path / "node.db")
    assert sound.returncode == 0
    assert street.signer.public_key in sound.stdout and "48 slots, 52 records, 1 receipts" in sound.stdout

    street.ledger.db.execute("UPDATE entries SET local = 0 WHERE record = 22")
    faulty = run_feira("ledger", "verify", street.path)
    assert faulty.returncode == 1 and "slot 2025-03-01T18:00:00-03:00" in faulty.stdout
    refused = run_feira("bill", street.path, "--close")
    assert refused.returncode == 2 and "nothing was closed" in refused.stderr
    assert not street.ledger.closings()


def test_from_confirmation_to_a_correction_on_the_next_bill(street, run_feira, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    feira("ledger confirm-netting ledger.db --since 2025-03-01")
    first = feira("bill ledger.db --end 2025-03-01 --close --out first --language pt-BR")
    assert (first["closed"], first["payable"]) == (True, True)
    assert first["payments"] == [{"payer": "bia", "payee": "ana", "amount": 13.2}]
    page = (tmp_path / "first" / "members" / "statement-bia.html").read_text()
    assert "Você paga<" in page and "39,60" in page and "não pague" not in page

    utility = tmp_path / "utility.csv"
    utility.write_text("start,import\n" + "".join(f"2025-03-01 {hour:02}:00,3\n" for hour in range(24)))
    doubtful = run_feira("ledger", "correct", street.path, utility, "--member", "bia")
    assert doubtful.returncode == 2 and "assumption about the file's unit" in doubtful.stderr
    assert feira("ledger correct ledger.db utility.csv --member bia --unit kWh")["amount"] == 24
    assert feira("ledger backup ledger.db copy.db")["ok"]
    second = feira("bill copy.db")
    assert (second["start"], second["closed"]) == ("2025-03-02", False)
    assert (second["statements"][1]["corrections"], second["statements"][1]["total"]) == (24, 63.6)


def test_without_a_key_a_ledger_is_billed_but_not_closed(street, run_feira, tmp_path):
    (tmp_path / "coordinator.key").unlink()
    printed = run_feira("bill", street.path, "--month", "2025-03").stdout
    assert "NOT PAYABLE" in printed and "79.20" in printed
    # Only the member that never filed is doubtful, and only for the slots that are past.
    (doubt,) = [" ".join(line.split()) for line in printed.splitlines() if "No reading" in line]
    assert doubt.startswith("caio 2025-03-01 to 2025-03-02") and doubt.endswith(" 48")
    refused = run_feira("bill", street.path, "--close")
    assert refused.returncode == 2 and "--key-file" in refused.stderr


def test_every_file_marks_a_shadow_bill_and_names_stay_text(tmp_path):
    names = ["../<b>x", "=A1", "=a1", "quiet"]
    street = Street(tmp_path, names)
    street.settle(
        street.slot(march(1)), dict(zip(names, [(0, 3000), (1000, 0), (500, 0), (0, 0)], strict=True))
    )
    write_bill(make_bill(street.ledger, choose_period(street.ledger)), out := tmp_path / "out")
    table = rows(out / "statements.csv")
    assert [(row["member"], row["total"]) for row in table[:2]] == [("../<b>x", "-1.12"), ("'=A1", "0.65")]
    assert {row["payable"] for row in table + rows(out / "payments.csv")} == {"false"}
    pages = {path.name.lower(): path.read_text() for path in (out / "members").iterdir()}
    assert len(pages) == 4
    assert all("not payable" in page and "<b>x" not in page for page in pages.values())
    assert "=A1" not in pages["statement-quiet.html"]
