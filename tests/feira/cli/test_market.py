"""demo, simulate, clear, compare and auction, as users call them."""

import csv
import json
import signal
import subprocess
import sys
import time
from functools import partial

import pytest

import feira
from coordinator.ledger import Books, LedgerError, verify
from feira.cli import main

COLUMNS = "timestamp,member,load_kwh,pv_kwh,curtailed_kwh,elastic_kwh,generator_kwh,battery_kwh,stored_kwh,net_kwh,local_kwh,price,amount,car_kwh,heater_kwh,import_kwh,export_kwh"  # noqa: E501
COMMUNITY = """name = "a/b #1"
timezone = "Europe/Lisbon"
currency = "EUR"

[tariff]
buy = 0.3
sell = 0.1

[[member]]
id = "=roof+#"
data = "home.csv"
battery = { capacity_kwh = 4, power_kw = 2 }

[[member]]
id = "flat"
data = "home.csv"
pv_scale = 0
"""


@pytest.fixture
def folder(tmp_path, monkeypatch):
    rows = [f"2026-07-01 {hour:02}:00,0.5,{3 * (9 <= hour < 16)}" for hour in range(24)]
    (tmp_path / "home.csv").write_text("\n".join(["timestamp,load_kwh,pv_kwh", *rows]))
    (tmp_path / "c.toml").write_text(COMMUNITY)
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture
def call(monkeypatch, capsys):
    """Runs a command in this process, which is quicker, and returns its status and output."""

    def run(line):
        monkeypatch.setattr(sys, "argv", ["feira", *line.split()])
        with pytest.raises(SystemExit) as caught:
            main()
        return caught.value.code, *capsys.readouterr()

    return run


def test_the_demo_says_that_its_homes_are_generated_and_leaves_a_file_to_edit(folder, run_feira):
    (folder / "feira-demo").mkdir()
    done = run_feira("demo", cwd=folder)
    assert (done.returncode, done.stderr) == (0, "")
    assert "generated" in done.stdout
    assert "Worse off than alone: nobody" in done.stdout
    for text in (done.stdout, (folder / "feira-demo-2/report.html").read_text(encoding="utf-8")):
        assert "In Brazil this market is payable only behind one connection" in text
    assert verify(folder / "feira-demo-2/ledger.db").slots == 72
    assert len(feira.load_community(folder / "feira-demo-2/community.toml").members) == 9


def test_simulate_writes_the_promised_files_and_keeps_names_as_text(folder, call):
    status, out, _ = call("simulate c.toml --out out --json")
    summary = json.loads(out)
    assert (status, summary) == (0, json.loads((folder / "out/summary.json").read_text()))
    assert list(summary["bills"]) == ["=roof+#", "flat"]
    header, *rows = csv.reader((folder / "out/slots.csv").read_text(encoding="utf-8-sig").splitlines())
    assert (",".join(header), len(rows)) == (COLUMNS, 48)
    assert rows[0][:3] == ["2026-07-01T00:00:00+01:00", "'=roof+#", "0.500000"]
    assert sum(float(row[header.index("amount")]) for row in rows if row[1] == "flat") == pytest.approx(
        summary["bills"]["flat"]["market"]
    )
    assert {path.name for path in (folder / "out").iterdir()} == {
        "slots.csv",
        "market.csv",
        "summary.json",
        "report.html",
        "ledger.db",
    }


def test_a_ledger_is_replaced_only_when_asked_and_only_by_a_run_that_finishes(folder, call):
    line = "simulate c.toml --out out --broker memory --no-yardsticks"
    call(line)
    first = (folder / "out/ledger.db").read_bytes()
    status, _, message = call(line)
    assert (status, "--force" in message) == (2, True)
    assert call(f"{line} --force --days 9")[0] == 2
    assert (folder / "out/ledger.db").read_bytes() == first
    assert call(f"{line} --force")[0] == 0
    assert (folder / "out/ledger.db").read_bytes() != first
    assert verify(folder / "out/ledger.db").ok


@pytest.mark.parametrize(
    ("old", "new", "expected"),
    [
        ("capacity_kwh", "capacity_kw", ["line 12", "capacity_kwh"]),
        ('"flat"', '"=roof+#"', ["line 15", "duplicate member"]),
        ("sell = 0.1", "sell = 0.4", ["line 5", "sell (0.4) is above buy (0.3)"]),
        ("sell = 0.1", "sell = nan", ["line 7", "sell"]),
        ('"home.csv"\npv', '"gone.csv"\npv', ["line 16", "gone.csv"]),
        ("Europe/Lisbon", "Lisboa", ["line 2", "not a time zone"]),
        ("pv_scale = 0", '[[link]]\nbetween = ["flat", "mill"]', ["line 18", "'mill'"]),
        ("pv_scale = 0", 'avoid = ["mill"]', ["line 17", "'mill'"]),
        (
            "pv_scale = 0",
            "generator = { max_kw = 1, min_kw = 2, cost = 0.1 }",
            ["line 17", "min_kw (2) is above"],
        ),
        ("pv_scale = 0", "elastic = { share = 0.1, value = 1, slope = -1 }", ["line 17", "slope"]),
        ("pv_scale = 0", "pv_scale = true", ["line 17", "pv_scale"]),
        ("buy = 0.3", 'prices = "gone.csv"', ["gone.csv"]),
    ],
)
def test_a_bad_community_file_gets_one_message_and_leaves_nothing(folder, call, old, new, expected):
    (folder / "c.toml").write_text(COMMUNITY.replace(old, new))
    status, out, message = call("simulate c.toml --out out")
    assert (status, out, message.count("\n")) == (2, "", 1)
    assert [part for part in expected if part not in message] == []
    assert not (folder / "out").exists()


@pytest.mark.parametrize(
    ("line", "expected"),
    [
        ("simulate gone.toml --out out", "gone.toml"),
        ("simulate c.toml --out out --days 2", "does not cover"),
        ("simulate c.toml --out out --days 0", "--days is 0"),
        ("simulate c.toml --out out --start 01/07/2026", "not a date"),
        ("simulate c.toml --out home.csv", "not a folder"),
        ("simulate c.toml --out out --broker mqtt://127.0.0.1:{port}", "cannot connect to the broker"),
        ("clear c.toml --out out --broker mqtt://127.0.0.1:{port}", "cannot connect to the broker"),
        ("clear c.toml --out out --broker memroy", "no broker 'memroy'"),
        ("compare c.toml --out out --mechanism bazaar", "mechanism"),
        ("compare c.toml --out out --baseline bazaar", "none of the runs. Name one of 'community', 'p2p'"),
        ("compare c.toml --details", "Add --out"),
    ],
)
def test_bad_options_do_the_same(folder, call, free_port, line, expected):
    status, out, message = call(line.format(port=free_port))
    assert (status, out, message.count("\n")) == (2, "", 1)
    assert expected in message
    assert not (folder / "out").exists()


def prices(*rows):
    return "\n".join(
        ["timestamp,buy,sell", *(f"2026-07-01 {hour:02}:00,{buy},{sell}" for hour, buy, sell in rows)]
    )


def test_a_price_file_may_be_in_any_order_and_hold_zero_and_negative_prices(folder):
    (folder / "c.toml").write_text(COMMUNITY.replace("buy = 0.3\nsell = 0.1", 'prices = "p.csv"'))
    (folder / "p.csv").write_text(prices((2, 0.2, 0), (1, 0, 0), (0, -0.1, -0.2)))
    market = feira.simulate(feira.load_community("c.toml")).market
    assert (market["buy"].tolist(), market["sell"].tolist()) == ([-0.1, 0, 0.2], [-0.2, 0, 0])


@pytest.mark.parametrize(
    ("rows", "expected"),
    [
        ([(0, 1, 0), (1, 1, "2e7")], "line 3: a price is beyond the limit"),
        ([(0, 1, 0), (1, 1, 0), (1, 2, 0)], "line 4: this time has a price already"),
        ([(0, 1, 0), (1, 1, 0), (3, 1, 0), (4, 1, 0)], "line 4: prices are missing"),
        ([(hour, 1, 0) for hour in range(24) if hour not in (12, 14)], "line 14: prices are missing"),
    ],
)
def test_a_bad_price_file_is_refused_with_the_line(folder, rows, expected):
    (folder / "c.toml").write_text(COMMUNITY.replace("buy = 0.3\nsell = 0.1", 'prices = "p.csv"'))
    (folder / "p.csv").write_text(prices(*rows))
    with pytest.raises(feira.InputError, match=expected):
        feira.load_community("c.toml")


@pytest.mark.parametrize("broker", ["memory", "embedded"])
def test_ctrl_c_stops_cleanly_and_leaves_a_ledger_that_verifies(folder, broker):
    text = COMMUNITY.replace('data = "home.csv"', "generate = { daily_kwh = 9, pv_kwp = 4 }")
    (folder / "c.toml").write_text(text + "\n[generate]\nstart = 2026-01-01\ndays = 365\n")
    command = [sys.executable, "-m", "feira", "simulate", "c.toml", "--out", "out", "--broker", broker]
    hear_ctrl_c = partial(signal.signal, signal.SIGINT, signal.SIG_DFL)  # A background job inherits deafness.
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True, preexec_fn=hear_ctrl_c) as process:
        while process.poll() is None:
            try:
                with Books(folder / "out/ledger.db") as books:
                    if books.head().record > 10:
                        break
            except LedgerError:
                pass
            time.sleep(0.05)
        process.send_signal(signal.SIGINT)
        _, message = process.communicate(timeout=120)
    assert (process.returncode, "Traceback" in message) == (130, False)
    audit = verify(folder / "out/ledger.db")
    assert audit.ok
    assert 0 < audit.slots < 8760


def test_compare_gives_what_each_run_gives_by_itself(folder, run_feira):
    done = run_feira(
        "compare",
        "c.toml",
        "--mechanism",
        "community,auction",
        "--strategy",
        "bands",
        "--json",
        "--out",
        "out",
        cwd=folder,
    )
    runs = {run["label"]: run for run in json.loads(done.stdout)["runs"]}
    assert list(runs) == ["community", "auction, bands"]
    alone = feira.simulate(feira.load_community("c.toml").changed(mechanism="auction", strategy="bands"))
    assert runs["auction, bands"]["bills"] == alone.summary["bills"]
    assert (folder / "out/report.html").exists()


def test_of_two_tariffs_for_one_street_the_cheaper_wins(folder, run_feira):
    for name, buy in {"dear": 1.2, "cheap": 0.84}.items():
        (folder / f"{name}.toml").write_text("investment = 500\n" + COMMUNITY.replace("0.3", str(buy)))
    flags = "--baseline", "c.toml:alone", "--no-yardsticks", "--details", "--out", "out"
    done = run_feira("compare", "dear.toml", "cheap.toml", *flags, cwd=folder)
    found = json.loads((folder / "out/summary.json").read_text())
    today, dear, cheap = found["runs"]
    assert dear["cost"]["alone"] - dear["cost"]["market"] > cheap["cost"]["alone"] - cheap["cost"]["market"]
    assert [run["rank"] for run in (today, cheap, dear)] == [1, 2, 3]
    assert cheap["against_baseline"]["saving"] == pytest.approx(
        today["cost"]["alone"] - cheap["cost"]["market"]
    )
    assert "The baseline is c with no market" in done.stdout and "never" in done.stdout
    for name, count in {"hourly": 24, "forecasts": 48}.items():
        rows = csv.DictReader((folder / f"out/{name}.csv").read_text().splitlines())
        assert [row["scenario"] for row in rows] == ["c"] * count + ["dear"] * count + ["cheap"] * count


def test_auction_prints_price_volume_and_trades_and_draws_the_curves(folder, call):
    (folder / "o.csv").write_text("Agent;Side;Energy_kWh;Price\nana;BUY;1,5;0,4\nbia;Sell;1;0,2\n")
    _, out, _ = call("auction o.csv --json --out curves.svg")
    assert json.loads(out) == {
        "price": 0.3,
        "volume_kwh": 1,
        "trades": [{"buyer": "ana", "seller": "bia", "energy_kwh": 1}],
    }
    assert "<svg" in (folder / "curves.svg").read_text()


def test_a_price_files_unread_column_never_gives_way_to_the_tariffs_sell(folder):
    (folder / "c.toml").write_text(COMMUNITY.replace("buy = 0.3", 'prices = "p.csv"'))
    (folder / "p.csv").write_text(prices((0, 1, 0.2), (1, 1, 0.2)).replace("sell", "rebate"))
    with pytest.raises(feira.InputError, match=r"rebate\) is called sell"):
        feira.load_community("c.toml")


def test_auction_keeps_days_apart(folder, call):
    (folder / "o.csv").write_text(
        "date,hour,agent,side,energy_kwh,price\n1 Jan,9,a,buy,1,4\n2 Jan,9,b,sell,1,3\n"
    )
    assert json.loads(call("auction o.csv --json")[1])["volume_kwh"] == 0


def test_auction_clears_each_slot(folder, call):
    (folder / "o.csv").write_text(
        "slot,agent,side,energy_kwh,price\n1,a,buy,1,4\n2,a,sell,1,3\n1,b,sell,2,2\n"
    )
    slots = json.loads(call("auction o.csv --json")[1])["slots"]
    assert [(slot["slot"], slot["price"], slot["volume_kwh"]) for slot in slots] == [
        ("1", 3, 1),
        ("2", None, 0),
    ]


@pytest.mark.parametrize(
    ("row", "expected"),
    [
        ("b,sell,-1,2", "line 3: energy_kwh is negative"),
        ("b,sell,inf,2", "line 3"),
        ("b,sell,1,nan", "line 3"),
        ("b,swap,1,2", "line 3: unknown side 'swap'"),
        (",sell,1,2", "line 3: agent is empty"),
        ("a,sell,1,4", "line 2: a bids 4, at or above its own ask of 4 on line 3"),
        ("b,sell,1e12,2", "line 3: the price or the energy is past the limit"),
    ],
)
def test_a_bad_order_is_refused_with_its_line(folder, call, row, expected):
    (folder / "o.csv").write_text(f"agent,side,energy_kwh,price\na,buy,1,4\n{row}\n")
    status, _, message = call("auction o.csv")
    assert (status, expected in message) == (2, True)


def test_a_missing_column_is_named(folder, call):
    (folder / "o.csv").write_text("agent,side,energy_kwh\na,buy,1\n")
    status, _, message = call("auction o.csv")
    assert (status, "price" in message) == (2, True)
