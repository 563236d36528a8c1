"""A pilot upgrades one machine at a time, so a release must trade with today's code, in either role."""

import io
import json
import os
import subprocess
import sys
import tarfile
import time
from contextlib import ExitStack
from pathlib import Path

import pytest

from feira.pilot.charters import SettingsReader, compose, for_nodes
from tests.feira.pilot.live import new_folder, spare_port

ROOT = Path(__file__).parents[2]
RELEASE = "7a3be26"

SCHEMAS = """
import json
from protocol.messages import KINDS
print(json.dumps({kind: message.model_json_schema(mode="serialization") for kind, message in KINDS.items()}))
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
@pytest.mark.parametrize("operator_has", ["the release", "today's code"])
def test_old_and_new_nodes_trade_and_are_billed(released, tmp_path, operator_has):
    with ExitStack() as stack:
        old, new = Machine(released, tmp_path, stack), Machine(ROOT, tmp_path, stack)
        operator = old if operator_has == "the release" else new
        rules = "--timezone UTC --currency EUR --buy 0.3 --sell 0.1"
        operator.run(f"init street --speed 300 --port {spare_port()} {rules}")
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
    for kind, old in then.items():
        new = now[kind]
        kept = {name: new["properties"][name] for name in old["properties"]}
        assert shape(kept, new.get("$defs")) == shape(old["properties"], old.get("$defs")), kind
        assert new["required"] == old["required"], kind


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
