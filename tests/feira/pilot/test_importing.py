import asyncio
import re
import time
from pathlib import Path

import pytest

from coordinator.ledger import Books
from coordinator.ledger.records import NO_NODE
from feira.pilot import enrolment
from feira.pilot.charters import SettingsReader, dates_of
from feira.pilot.files.operator import CommunityFolder
from feira.pilot.service import locked
from protocol.signing import Signer
from tests.feira.pilot.downloads import HOMES, Street, feira, refused, write_meter
from tests.feira.pilot.live import end, live, until

IMPORT = "ledger import street/ledger.db downloads"
REPRICE = "ledger reprice street/ledger.db --start 2026-03-01 --end 2026-03-02"
KEY = "--scheme key --local-price 0.16", {"ana": 0.5, "ben": 0.5}


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_the_manual_leads_from_downloads_to_closed_and_verified_bills(tmp_path):
    page = (Path(__file__).parents[3] / "docs/without-nodes.md").read_text(encoding="utf-8")
    for name, kwh in zip(("ana", "ben-march", "export_AT0031"), HOMES.values(), strict=True):
        write_meter(tmp_path / f"downloads/{name}.csv", *kwh, first="2026-03-28", days=4)
    said = {}
    for kind, text in re.findall(r"```(\w+)\n(.*?)```", page, re.S):
        if kind == "sh":
            for line in text.replace("\\\n", "").splitlines():
                words = line.split()
                said[words[2] if words[1] == "ledger" else words[1]] = feira(line.removeprefix("feira "))
        else:
            with Path("split.csv" if kind == "csv" else "street/community.toml").open("a") as file:
                file.write(text)
    bill = said["bill"]
    assert (bill["closed"], bill["payable"], bill["doubts"], said["verify"]["ok"]) == (True, True, [], True)
    owed = {payment["payer"]: payment["amount"] for payment in bill["payments"]}
    assert owed == {"ana": round(4 * 4 * 0.2 * 0.16, 2), "ben": round(4 * 4 * 0.16, 2)}
    assert "The corner house" in Path("bills/2026-03/members/statement-ana.html").read_text()
    assert said["import"]["warnings"] == [] and said["reprice"]["repriced"] == 0
    assert said["import-split"]["amounts"]["ben"] == pytest.approx(-0.4 * 0.14)
    assert said["shares"]["gain_kwh"] == pytest.approx(4 * 4 * 0.8)


def test_a_slot_is_one_record_and_a_second_import_changes_nothing(tmp_path):
    street = Street(tmp_path)
    trial = street.take("--dry-run")
    assert not list(street.ledger.parent.glob("*.db*"))
    assert street.take() == trial | {"dry_run": False} and street.records() == 3 + 2 + 48
    assert street.take()["unchanged"] == 48 and street.records() == 53
    write_meter(street.files / "ana.csv", 0.5, 0)
    assert street.take("--dry-run")["changed"] == 8 and street.records() == 53
    assert street.take()["changed"] == 8 and street.totals()["ana"].bought_wh == 8 * 400


def test_files_that_come_apart_give_the_same_books(tmp_path):
    street = Street(tmp_path)
    (street.files / "ben.csv").unlink()
    assert "no file for ben" in street.take()["warnings"][0]
    write_meter(street.files / "ben.csv", *HOMES["ben"])
    assert street.take()["warnings"] == []
    apart = street.totals()
    street.ledger.unlink()
    street.take()
    assert street.totals() == apart


@pytest.mark.parametrize(
    ("options", "file", "toml", "named"),
    [
        ("", ("carl.csv", 1), "", "no member is known for 'carl.csv'"),
        ("", ("ana (1).csv", 1), "", "import of ana at 2026-03-01 10:00 is 0.2 kWh here, and 1 in"),
        ("", None, '[[member]]\nid = "anna"', r"line \d+: 'anna' is not enrolled"),
        ("--scheme connection", None, "", "'main' is not enrolled"),
        ("--scheme key", None, "", "no member has a share on 2026-03-01"),
        (
            "",
            None,
            '[tariffs.spot]\nprices = "spot.csv"\n[[member]]\nid = "ana"\ntariff = "spot"',
            "price file of the tariff spot does not cover 2026-03-02 00:00",
        ),
    ],
)
def test_bad_input_is_named_and_leaves_no_ledger(tmp_path, options, file, toml, named):
    street = Street(tmp_path, options)
    prices = "".join(f"2026-03-01 {hour:02}:00,0.3,0.1\n" for hour in range(24))
    Path("street/spot.csv").write_text("timestamp,buy,sell\n" + prices)
    street.add(toml)
    if file:
        write_meter(street.files / file[0], file[1], 0)
    refused(IMPORT, named)
    assert not street.ledger.exists()


def test_an_assumption_must_be_settled_and_an_option_reaches_only_open_files(tmp_path):
    street = Street(tmp_path)
    (street.files / "ana.csv").write_text(
        "start,import\n" + "".join(f"2026-03-01 {hour:02}:00,3\n" for hour in range(24))
    )
    refused(IMPORT, "ana.csv: money would move on an assumption")
    assert [each["import_kwh"] for each in street.take("--unit Wh")["members"]] == [0.072, 20, 4]


def test_a_silent_main_meter_is_named(tmp_path):
    street = Street(tmp_path, "--scheme connection")
    feira("enroll main --dir street --no-node --since 2026-03-01")
    refused(IMPORT, "the main meter, main, has no reading of its import in 48 slots")
    write_meter(street.files / "main.csv", 0.2, 0, days=1)
    assert "24 slots from 2026-03-02" in street.take()["warnings"][0]
    assert street.totals()["school"].sold_wh == 4 * 2000


def with_a_main_meter(tmp_path, options):
    street = Street(tmp_path, options)
    feira("enroll main --dir street --no-node --since 2026-03-01")
    write_meter(street.files / "main.csv", 0.5, 0)
    return street


def billed():
    bill = feira("bill street/ledger.db")
    return bill["statements"], bill["connection"], bill["payments"], bill["doubts"]


def test_a_connection_and_its_peak_charge_are_mended_as_if_they_had_been_right(tmp_path):
    street = with_a_main_meter(tmp_path, "")
    street.take()
    street.edit('scheme = "pooled"', 'scheme = "connection"\nmain_meter = "main"\npeak_charge = 3.1')
    feira(f"{REPRICE} --rules")
    street.edit("3.1", "31.0")
    feira(f"{REPRICE} --rules")
    mended = billed()
    assert (mended[1]["energy"], mended[1]["peak"]) == (2.4, 1.0)
    street.ledger.unlink()
    street.take()
    assert billed() == mended


def test_a_main_meter_that_a_repricing_makes_a_home_is_a_doubt(tmp_path):
    street = with_a_main_meter(tmp_path, "--scheme connection")
    street.take()
    street.edit('scheme = "connection"', 'scheme = "pooled"')
    street.edit('main_meter = "main"', "")
    feira(f"{REPRICE} --rules")
    _, connection, _, (doubt,) = billed()
    assert (connection, doubt["kind"]) == (None, "main meter billed as a member")


def test_a_main_meter_that_has_left_sets_no_peak(tmp_path):
    street = with_a_main_meter(tmp_path, "--scheme connection")
    street.edit("[sharing]", "[sharing]\npeak_charge = 31.0")
    street.take()
    feira("enroll main --dir street --last-day 2026-03-01")
    assert billed()[1]["peaks"][0]["kw"] == 0.5


def test_a_main_meter_without_its_imports_is_silent(tmp_path):
    street = with_a_main_meter(tmp_path, "--scheme connection")
    rows = [row.split(",") for row in (street.files / "main.csv").read_text().splitlines()]
    (street.files / "main.csv").write_text("\n".join(f"{at},{given}" for at, _, given in rows))
    refused(f"{IMPORT} --accept-assumptions", "no reading of its import")


def test_a_dated_change_that_the_books_lack_stops_the_closing(tmp_path):
    street = Street(tmp_path, *KEY)
    street.take()
    street.add('[[member]]\nid = "ben"\nshare = 0.1\nsince = 2026-03-02')
    refused("bill street/ledger.db --close", "a change from 2026-03-02 that the books lack")
    feira(REPRICE)
    assert feira("bill street/ledger.db --close")["closed"]


def test_a_first_month_may_begin_with_the_netting(tmp_path):
    street = Street(tmp_path)
    street.take("--start 2026-03-02")
    feira("ledger confirm-netting street/ledger.db --since 2026-03-02")
    bill = feira("bill street/ledger.db --month 2026-03")
    assert (bill["start"], bill["payable"]) == ("2026-03-02", True)


def test_an_edit_holds_from_the_first_unsettled_slot_unless_a_coordinator_runs(tmp_path):
    street = Street(tmp_path, *KEY)
    street.take("--end 2026-03-01")
    street.edit("local = 0.16", "local = 0.2")
    with locked(tmp_path / "street", "coordinator"):
        before = street.records()
        assert "other terms for 48 slots" in street.take("--dry-run")["warnings"][0]
        assert street.records() == before
    assert "other terms for 24 slots" in street.take()["warnings"][0]
    assert street.totals()["ben"].local == 4 * 160_000 + 4 * 200_000


def test_reprice_takes_shares_own_tariffs_and_the_fixed_price(tmp_path):
    street = Street(tmp_path, *KEY)
    street.take()
    street.edit("local = 0.16", "local = 16.0")
    refused(REPRICE, "local is 16 a kWh")
    street.edit("local = 16.0", "local = 0.2")
    street.edit('"ana"\nshare = 0.5', '"ana"\nshare = 0.1')
    street.edit('"ben"\nshare = 0.5', '"ben"\nshare = 0.9\ntariff = "white"')
    street.add("[tariffs.white]\nbuy = 25.0\nsell = 0.05")
    refused(REPRICE, "buy of the tariff white is 25")
    street.edit("25.0", "0.25")
    assert feira(REPRICE)["repriced"] == 48 and feira(REPRICE)["repriced"] == 0
    ben = street.totals()["ben"]
    assert (ben.local, ben.utility) == (8 * 1800 * 200, (8 * 200 + 40 * 100) * 250)


def test_wrong_rules_are_mended_as_if_they_had_been_right(tmp_path):
    street = Street(tmp_path, *KEY)
    street.take()
    street.edit('scheme = "key"', 'scheme = "pooled"')
    street.edit('local_price = "fixed"', 'local_price = "marginal"')
    assert feira(REPRICE)["other_rules"] == 48
    street.edit("local = 0.16", "")
    refused(REPRICE, "Add --rules")
    assert feira(f"{REPRICE} --rules --dry-run")["amounts"] == feira(f"{REPRICE} --rules")["amounts"]
    before, mended = street.records(), street.totals()
    assert feira(f"{REPRICE} --rules")["repriced"] == 0 and street.records() == before
    street.ledger.unlink()
    street.take()
    assert street.totals() == mended


def test_a_wrong_first_day_moves_either_way(tmp_path):
    street = Street(tmp_path, *KEY)
    feira("enroll ben --dir street --since 2026-04-01")
    refused(IMPORT, "feira enroll ben --since 2026-03-01")
    for day, slots in ("02", 4), ("01", 8), ("02", 4), ("01", 8):
        feira(f"enroll ben --dir street --since 2026-03-{day}")
        street.take()
        assert street.totals()["ben"].bought_wh == slots * 1000
    with Books(street.ledger) as books:
        assert len(books.tenures()["ben"]) == 1
    assert feira("bill street/ledger.db")["doubts"] == []


def test_one_who_is_removed_and_comes_back_keeps_its_past(tmp_path):
    street = Street(tmp_path, *KEY)
    feira("enroll ana --dir street --last-day 2026-03-01")
    street.take()
    before = street.totals()
    assert before["ana"].bought_wh == 4 * 200
    feira("enroll ben --dir street --remove")
    assert feira("enroll ben --dir street --no-node --since 2026-03-02")["first_day"] == "2026-03-03"
    assert street.totals() == before


def test_a_member_gets_a_node_and_keeps_its_membership(tmp_path):
    Street(tmp_path).take()
    folder = CommunityFolder(tmp_path / "street")
    before = dates_of(SettingsReader(folder).read(), folder.read_roster())
    assert before.nodeless == set(HOMES) == set(feira("enroll --links --dir street")["members"])
    invitation = enrolment.invite(folder, "ana")
    assert feira("enroll --list --dir street")["members"][0]["state"] == "no node, invited"
    invited = Signer(bytes.fromhex(invitation.seed))
    request = enrolment.JoinRequest.make(invitation.membership, invited, Signer.generate())
    enrolment.admit(folder, folder.read_roster(), request.model_dump_json().encode(), int(time.time()))
    after = dates_of(SettingsReader(folder).read(), folder.read_roster())
    assert (after.nodeless, after.tenures) == ({"ben", "school"}, before.tenures)
    refused("enroll ana --dir street --no-node", "has a node")


def test_what_init_and_enroll_refuse(tmp_path):
    refused("init a --scheme key --mechanism p2p", '"p2p" cannot honour scheme = "key"')
    refused("init a --local-price 16", "--local-price cannot be 16")
    refused("init a --main-meter x", "--main-meter: main_meter applies only")
    street = Street(tmp_path)
    feira("enroll ana --dir street --meter AT-1")
    refused("enroll ben --dir street --meter at1", "already stands for ana")
    refused("enroll carl --dir street --since 2026-03-01", "Add --no-node")
    refused("enroll carl --dir street --no-node --since 1026-03-01", "Check the year")
    street.edit('settlement = "delivered"', 'settlement = "contract"')
    refused("enroll carl --dir street --no-node", "contract")
    refused(IMPORT, "contract")


def test_a_running_coordinator_registers_them_and_takes_an_import(tmp_path, mosquitto_path):
    async def run():
        async with live(tmp_path, slot_minutes=60) as community:
            for member, kwh in HOMES.items():
                feira(f"enroll {member} --dir community --no-node --since 2026-03-01")
                write_meter(tmp_path / f"downloads/{member}.csv", *kwh, days=1)
            ledger = community.coordinator.ledger
            await until(lambda: ledger.member_keys() == dict.fromkeys(HOMES, NO_NODE))
            assert feira("ledger import community/ledger.db downloads")["new"] == 24
            await end(community.coordinating)
            await community.start_coordinator()
            assert community.coordinator.ledger.head().record == 2 + 3 + 24

    asyncio.run(run())
    assert feira("ledger verify community/ledger.db")["ok"]
