"""A pilot upgrades one machine at a time, so a release must trade with today's code, in either role."""

import io
import json
import os
import subprocess
import sys
import tarfile
import time
from contextlib import ExitStack, closing
from pathlib import Path

import pytest

from feira.pilot.charters import SettingsReader, compose, for_nodes
from node.store import Store
from protocol.charter import Charter
from protocol.messages import Announcement
from protocol.tariff import Tariff
from tests.feira.pilot.live import new_folder, spare_port

ROOT = Path(__file__).parents[2]
RELEASE = "7a3be26"

SPECIAL = """
[tariffs.white]
buy = 0.4
sell = 0.05
[[member]]
id = "flat"
share = 0.25
[[member]]
id = "roof"
tariff = "white"
"""

SCHEMAS = """
import json
from protocol.messages import KINDS
schemas = {kind: message.model_json_schema(mode="serialization") for kind, message in KINDS.items()}
schemas["charter"] = KINDS["charter"].model_json_schema()
print(json.dumps(schemas))
"""


@pytest.fixture(scope="session")
def released(tmp_path_factory):
    try:
        archive = subprocess.run(["git", "archive", RELEASE], cwd=ROOT, capture_output=True, check=True)
    except (OSError, subprocess.CalledProcessError):
        pytest.skip(f"this copy lacks the history of release {RELEASE}")
    folder = tmp_path_factory.mktemp("released")
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as tar:
        tar.extractall(folder, filter="data")
    return folder


class Machine:
    """Runs the commands of one source tree."""

    def __init__(self, source, folder, stack):
        self.folder, self._stack = folder, stack
        self._options = {"cwd": folder, "env": os.environ | {"PYTHONPATH": str(source)}, "text": True}
        assert self.python("-c", "import feira; print(feira.__file__)").stdout.startswith(str(source))

    def python(self, *arguments):
        return subprocess.run([sys.executable, *arguments], capture_output=True, timeout=120, **self._options)

    def attempt(self, command):
        done = self.python("-m", "feira", *command.split(), "--json")
        return json.loads(done.stdout) if done.returncode == 0 else None

    def run(self, command):
        done = self.python("-m", "feira", *command.split())
        assert done.returncode == 0, done.stderr

    def serve(self, command):
        log = self._stack.enter_context((self.folder / f"{command}.log").open("w"))
        process = subprocess.Popen(
            [sys.executable, "-m", "feira", *command.split()], stdout=log, stderr=log, **self._options
        )
        self._stack.callback(process.wait)
        self._stack.callback(process.terminate)

    def logs(self):
        return "".join(path.read_text() for path in sorted(self.folder.glob("*.log")))

    def until(self, condition):
        deadline = time.monotonic() + 180
        while not (found := condition()):
            assert time.monotonic() < deadline, self.logs()
            time.sleep(2)
        return found


@pytest.mark.usefixtures("mosquitto_path")
@pytest.mark.parametrize("operator_has", ["the release", "today's code", "a key and own tariffs"])
def test_old_and_new_nodes_trade_and_are_billed(released, tmp_path, operator_has):
    with ExitStack() as stack:
        old, new = Machine(released, tmp_path, stack), Machine(ROOT, tmp_path, stack)
        operator = old if operator_has == "the release" else new
        rules = "--timezone UTC --currency EUR --buy 0.3 --sell 0.1"
        special = operator_has == "a key and own tariffs"
        operator.run(f"init street --speed 300 --port {spare_port()} {rules} {'--scheme key' * special}")
        if special:
            with (tmp_path / "street" / "community.toml").open("a") as file:
                file.write(SPECIAL)
        operator.serve("broker street")
        operator.serve("coordinator street --no-dashboard")
        for name, machine, load, pv in (("flat", old, 1.5, 0), ("roof", new, 0.5, 3)):
            rows = "".join(f"2026-01-01 {hour:02}:00,{load},{pv}\n" for hour in range(24))
            (tmp_path / f"{name}.csv").write_text("timestamp,load_kwh,pv_kwh\n" + rows)
            operator.run(f"enroll {name} --dir street --out {name}.invitation")
            joining = f"join {name}.invitation --dir {name} --replay {name}.csv"
            operator.until(lambda machine=machine, joining=joining: machine.attempt(joining))
            machine.serve(f"node {name}")

        def paid():
            bill = operator.attempt("bill street/ledger.db")
            return bill and min(s["slots_read"] for s in bill["statements"]) >= 5 and bill["payments"]

        (payment,) = operator.until(paid)
        if special:
            flat, roof = operator.attempt("bill street/ledger.db")["statements"]
            assert flat["bought_kwh"] == pytest.approx(roof["export_kwh"] / 4, rel=0.3)
            with closing(Store(tmp_path / "roof" / "node.db", read_only=True)) as store:
                assert store.extra("terms")["tariff"]["sell"] == 0.05
    must_update = [line for line in new.logs().splitlines() if "updated" in line]
    assert ["flat" in line for line in must_update] == [True] * special
    assert (payment["payer"], payment["payee"]) == ("flat", "roof")
    for name in ("flat", "roof"):
        assert new.attempt(f"ledger verify street/ledger.db --receipts {name}/node.db")["receipts"] > 0
    assert [word for word in ("Traceback", "flagged", "dropped a message") if word in new.logs()] == []


def shape(schema, known):
    """What a schema accepts, without the names of classes."""
    if isinstance(schema, list):
        return [shape(each, known) for each in schema]
    if not isinstance(schema, dict):
        return schema
    if "$ref" in schema:
        return shape(known[schema["$ref"].rpartition("/")[2]], known)
    return {key: shape(inner, known) for key, inner in schema.items() if key not in ("title", "description")}


def test_messages_grow_only_by_optional_fields_at_their_top(released, tmp_path):
    """The release refuses an unknown key or value within a field. See docs/protocol.md."""
    with ExitStack() as stack:
        then, now = (
            json.loads(Machine(source, tmp_path, stack).python("-c", SCHEMAS).stdout)
            for source in (released, ROOT)
        )
    # The coordinator's own charter has more, which the next test shows that it cannot announce.
    known = now["charter"]["$defs"]
    for model in (Charter, Tariff):
        for name in model.later:
            del known[model.__name__]["properties"][name]
    known["Charter"]["properties"]["local_price"]["enum"].remove("fixed")
    for kind, old in then.items():
        new = now[kind]
        kept = {name: new["properties"][name] for name in old["properties"]}
        assert shape(kept, new.get("$defs")) == shape(old["properties"], old.get("$defs")), kind
        assert new["required"] == old["required"], kind


@pytest.mark.parametrize(
    "more",
    [
        "tariff = { buy = 0.3, sell = 0.1, local = 0.2 }",
        'local_price = "fixed"\ntariff = { buy = 0.3, sell = 0.1, local = 0.2 }',
        'tariff = { buy = 0.3, sell = 0.1 }\nsharing = { scheme = "key" }',
        'tariff = { buy = 0.3, sell = 0.1 }\nmember = [{ id = "a", share = 0.5 }]',
        'tariff = { buy = 0.3, sell = 0.1 }\nmember = [{ id = "a", tariff = "w" }]\n'
        "tariffs.w = { buy = 1, sell = 0 }",
    ],
)
def test_what_the_charter_has_gained_is_never_announced(tmp_path, more):
    folder, told = new_folder(tmp_path), []
    for rest in (more, "tariff = { buy = 0.3, sell = 0.1 }"):
        folder.settings.write_text(f'name = "rua"\ntimezone = "UTC"\ncurrency = "EUR"\n{rest}')
        charter = compose(SettingsReader(folder).read(), folder.read_roster(), 1, 0)
        told.append(Announcement(charter=for_nodes(charter, 0)).model_dump_json(by_alias=True))
        if rest == more:
            with pytest.raises(ValueError, match="own terms"):
                Announcement(charter=charter)
    assert told[0].replace("midpoint", "marginal") == told[1]
    assert not {"sharing", "local", "named", "lots"} & set(told[0].split('"'))


def test_the_release_reads_a_charter_made_from_what_it_would_refuse(released, tmp_path):
    folder = new_folder(tmp_path)
    (folder.path / "p.csv").write_text("time,buy,sell\n2026-01-01 00:00,0.3,0.1\n2026-01-01 01:00,0.02,0.1\n")
    rules = 'name = "rua \\U0001f469\\u200d\\U0001f33e"\ntimezone = "UTC"\ncurrency = "EUR"\n'
    folder.settings.write_text(rules + 'tariff = { prices = "p.csv" }')
    charter = compose(SettingsReader(folder).read(), folder.read_roster(), 1, 0)
    reading = "import sys, protocol.charter as c; print(c.Charter.model_validate_json(sys.argv[1]).tariff)"
    with ExitStack() as stack:
        old = Machine(released, tmp_path, stack)
        whole, told = (
            old.python("-c", reading, c.model_dump_json()) for c in (charter, for_nodes(charter, 0))
        )
    assert "sell is above buy" in whole.stderr and "control characters" in whole.stderr
    assert "sell=(0.1, 0.02)" in told.stdout


SETTLING = """
import json, random
from protocol.evidence import Reading
try:
    from coordinator.settlement.slot import Terms, settle
except ImportError:
    from coordinator.settlement import Terms, settle
dice = random.Random(0)
for _ in range(500):
    buy, sell, fee = dice.randint(0, 600_000), dice.randint(-50_000, 250_000), dice.choice([0, 40_000])
    terms = Terms(rule="delivered", local_price="midpoint", buy=buy, sell=min(sell, buy), fee=fee)
    wh = [[dice.choice([0, dice.randint(1, 9), dice.randint(0, 5000)]) for _ in "ie"] for _ in range(7)]
    readings = [Reading(member=m, slot=0, import_wh=i, export_wh=e) for m, (i, e) in zip("abcdefg", wh)]
    print(json.dumps(settle(terms, readings, []).entries))
"""


def test_one_tariff_in_one_pool_gives_the_releases_entries(released, tmp_path):
    """At the midpoint, since a marginal price now also heeds the meters."""
    with ExitStack() as stack:
        then, now = (Machine(source, tmp_path, stack).python("-c", SETTLING) for source in (released, ROOT))
    assert len(then.stdout.splitlines()) == 500, then.stderr
    assert now.stdout == then.stdout
