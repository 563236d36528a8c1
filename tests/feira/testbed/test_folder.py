import json
import tomllib
from datetime import datetime, timedelta

import pytest

from feira.files.meter import MeterOptions, OpenQuestion
from feira.testbed.community_file import load_community
from feira.testbed.folder import community_from_folder
from protocol.errors import InputError

TERMS = {"buy": 0.3, "sell": 0.05, "timezone": "Europe/Lisbon"}


def write_meter(path, header="timestamp,load_kwh", start="2024-06-01", scale=1):
    first = datetime.fromisoformat(start)
    rows = [f"{first + timedelta(hours=n):%F %R},{scale * (1 + n * 7 % 5)}" for n in range(48)]
    path.parent.mkdir(exist_ok=True)
    path.write_text("\n".join([header, *rows]))


@pytest.fixture
def street(tmp_path):
    write_meter(tmp_path / "street" / "João's home.csv")
    write_meter(tmp_path / "street" / "joao s home.txt", start="2024-06-02")
    return tmp_path / "street"


def test_each_meter_file_becomes_a_member(street, tmp_path):
    for other in (".DS_Store", "~$open.xlsx", "bill.pdf", "README.txt"):
        (street / other).write_text("x")
    warnings = []
    community = load_community(community_from_folder(street, tmp_path / "out", warn=warnings.append, **TERMS))
    assert [member.id for member in community.members] == ["joao-s-home", "joao-s-home-2"]
    assert community.rules.currency == "EUR"
    assert [warning.split("'")[1] for warning in warnings] == ["README.txt", "bill.pdf"]


def test_an_option_goes_only_to_the_files_that_need_it(street, tmp_path):
    write_meter(street / "silent.csv", "time,import", scale=100)
    with pytest.raises(OpenQuestion, match=r"silent\.csv.*--unit"):
        community_from_folder(street, tmp_path / "out", **TERMS)
    assert not (tmp_path / "out").exists()
    path = community_from_folder(street, tmp_path / "out", options=MeterOptions(unit="Wh"), **TERMS)
    members = tomllib.loads(path.read_text(encoding="utf-8"))["member"]
    assert [member.get("meter") for member in members] == [None, None, {"unit": "Wh"}]


def test_an_edited_community_file_is_never_written_over(street, tmp_path):
    first = community_from_folder(street, tmp_path, **TERMS)
    assert community_from_folder(street, tmp_path, **TERMS | {"buy": 0.4}) == first
    edited = first.read_bytes().replace(b"buy = 0.4", b"buy = 0.5")
    first.write_bytes(edited)
    assert community_from_folder(street, tmp_path, **TERMS).name == "community-2.toml"
    assert first.read_bytes() == edited


def test_files_that_share_no_period_are_named(street, tmp_path):
    write_meter(street / "late.csv", start="2025-01-01")
    with pytest.raises(InputError, match=r"home\.csv ends on 2024-06-03 and late\.csv starts on 2025-01-01"):
        community_from_folder(street, tmp_path / "out", **TERMS)


def test_an_empty_folder_is_refused(tmp_path):
    with pytest.raises(InputError, match="no meter files"):
        community_from_folder(tmp_path, tmp_path / "out", **TERMS)


def test_from_a_folder_to_an_answer(tmp_path, run_feira):
    write_meter(tmp_path / "street" / "ana.csv", "time,import_kwh")
    write_meter(tmp_path / "street" / "rui.csv", "Data,Injeção (kWh)", start="2024-06-02")
    terms = [text for name, value in TERMS.items() for text in (f"--{name}", value)]
    quick = ["--broker", "memory", "--no-yardsticks", "--json"]
    done = run_feira("simulate", "street", "--out", "out", *terms, *quick, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    summary = json.loads(done.stdout)
    energy = sum(1 + n * 7 % 5 for n in range(24, 48)), sum(1 + n * 7 % 5 for n in range(24))
    assert (summary["slots"], list(summary["bills"])) == (24, ["ana", "rui"])
    assert summary["cost"]["alone"] == pytest.approx(0.3 * energy[0] - 0.05 * energy[1])
    assert (tmp_path / "out" / "community.toml").is_file()


def test_a_key_gets_equal_shares_that_stay_within_one(street, tmp_path):
    for number in range(4):
        write_meter(street / f"flat-{number}.csv")
    path = community_from_folder(street, tmp_path / "out", scheme="key", local_price=0.16, **TERMS)
    rules = load_community(path).rules
    assert (rules.sharing.scheme, rules.local_price, rules.tariff.local) == ("key", "fixed", 0.16)
    assert [lot.share for lot in rules.tariff.lots.values()] == [0.166666] * 6
    path = community_from_folder(street, tmp_path / "out", scheme="connection", **TERMS)
    assert load_community(path).rules.special == 'scheme = "connection"'
    with pytest.raises(InputError, match="--local-price cannot be 16"):
        community_from_folder(street, tmp_path / "out", local_price=16, **TERMS)
