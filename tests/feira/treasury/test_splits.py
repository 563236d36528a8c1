from pathlib import Path

import pytest

from feira.treasury.splits import read_split
from protocol.calendar import Calendar
from tests.feira.pilot.downloads import Street, feira, refused

SPLIT = "ledger import-split street/ledger.db split.csv"


@pytest.fixture
def street(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    street = Street(tmp_path, "--local-price 0.2")
    street.take()
    return street


def test_the_operators_split_outranks_ours(street):
    feira("enroll ben --dir street --meter AT0031")
    Path("split.csv").write_text("Meter;Time;Energy (Wh)\nAT 0031;2026-03-01 11:00;500\n")
    before, trial = street.totals(), feira(f"{SPLIT} --stamps end --dry-run")
    assert street.totals() == before and feira(f"{SPLIT} --stamps end") == trial | {"dry_run": False}
    assert street.totals()["school"].sold_wh == before["school"].sold_wh - 1500
    assert feira(f"{SPLIT} --stamps end")["unchanged"] == 1


def test_a_bad_row_is_named_and_nothing_is_booked(street):
    before = street.records()
    for rows, named in {
        "ana,2026-03-01 12:00,0.3": "ana received 0.3 kWh at 2026-03-01 12:00, but its meter took 0.2",
        "ana,2026-03-01 12:00,0.2\nben,2026-03-01 12:00,2": "members received 2.2 kWh .* all exported 2",
        "carl,2026-03-01 12:00,0.1": "no one member is known as 'carl'",
        "ana,2026-03-09 12:00,0.1": "the ledger has no readings at 2026-03-09 12:00",
        "ana,2026-03-01 12:15,0.1": "this time is not on the edge",
        "ana,2026-03-01 12:00,-0.1": "the energy received is negative",
        "ana,2026-03-01 10:00,0.2": "line 2 has another figure",
    }.items():
        Path("split.csv").write_text(f"member,time,received_kwh\nana,2026-03-01 10:00,0.1\n{rows}\n")
        refused(SPLIT, f"line 3: {named}")
    assert street.records() == before


def test_each_member_has_the_repeated_hour_twice(tmp_path):
    rows = (f"{member},2025-10-26 0{hour}:00,{n}" for n, hour in enumerate("1223") for member in "ab")
    (path := tmp_path / "split.csv").write_text("\n".join(["member,time,kwh", *rows]))
    split = read_split(
        path, {"a": (), "b": ()}, Calendar("Europe/Vienna", 60), timezone=None, ends=False, sheet=None
    )
    assert [split.of(slot) for slot in sorted(split.rows)[1:]] == [
        {"a": n, "b": n} for n in (1000, 2000, 3000)
    ]
