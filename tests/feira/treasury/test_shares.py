import pytest

from tests.feira.pilot.downloads import HOMES, Street, feira, refused, write_meter

SHARES = "ledger shares street/ledger.db"


def test_the_pasted_tables_gain_what_was_promised(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    street = Street(tmp_path, "--scheme key --local-price 0.16", {"ana": 0.5, "ben": 0.5})
    street.add('tariff = "white"\n[tariffs.white]\nbuy = 0.25\nsell = 0.05')
    for member, kwh in HOMES.items():
        write_meter(street.files / f"{member}.csv", *kwh, days=4)
    street.take()
    found = feira(f"{SHARES} --since 2026-03-01")
    assert sum(member["share"] for member in found["members"]) == pytest.approx(1)
    assert found["proposed_kwh"] == found["most_kwh"] == 32
    assert (found["kept_out"]["days"], found["kept_out"]["gain_kwh"]) == (1, 3.2)
    street.add(found["toml"])
    paid = feira("ledger reprice street/ledger.db --start 2026-03-01 --end 2026-03-04")["amounts"]
    assert paid == {member["member"]: -member["gain"] for member in found["members"]}
    assert feira(SHARES)["gain_kwh"] == 0
    street.edit('scheme = "key"', 'scheme = "pooled"')
    refused(SHARES, "only under")
