"""Every test runs on each release's folder, and passes over the files that a release did not have yet."""

import hashlib
import json
import shutil
import sqlite3
import time
import tomllib
from base64 import b64decode
from contextlib import closing
from datetime import date
from pathlib import Path
from types import SimpleNamespace

import pytest
from pydantic import BaseModel, SecretStr

import feira
from coordinator.ledger import Books, Ledger, verify
from coordinator.ledger.records import BODIES, body_text
from coordinator.notes import Notes
from coordinator.talk import Talk
from feira.files.toml import read_toml
from feira.pilot import access, enrolment
from feira.pilot.broker_service import write_certificate
from feira.pilot.charters import SettingsReader, next_revision
from feira.pilot.files.invitation import read_invitation
from feira.pilot.files.keys import read_key
from feira.pilot.files.node_file import NodeFolder
from feira.pilot.files.operator import BrokerTable, CommunityFolder
from feira.pilot.showing import read_faults
from feira.testbed.community_file import CommunityFile
from node.devices.home import Metered
from node.hardware.weather import WeatherService
from node.outbox import Outbox
from node.store import Store
from protocol import wire
from protocol.charter import Charter
from tests.compatibility.offline import feira_json, node_at_rest
from tests.compatibility.surface import lost, surface
from tests.feira.treasury.month import Month

RELEASES = sorted(Path(__file__).parent.glob("[0-9]*"))


@pytest.fixture(params=RELEASES, ids=lambda folder: folder.name)
def release(request, tmp_path):
    return Path(shutil.copytree(request.param, tmp_path / "release"))


def read(path):
    return json.loads(path.read_text())


def rows(path, query):
    with closing(sqlite3.connect(path)) as db, db:
        return db.execute(query).fetchall()


def plain(value):
    """As it would stand in JSON or TOML."""
    if isinstance(value, BaseModel):
        fields = type(value).model_fields
        return {(name in fields and fields[name].alias) or name: plain(inner) for name, inner in value}
    if hasattr(value, "__dataclass_fields__"):
        return plain(vars(value))
    if isinstance(value, dict):
        return {key: plain(inner) for key, inner in value.items()}
    if isinstance(value, list | tuple):
        return [plain(inner) for inner in value]
    if isinstance(value, SecretStr):
        return value.get_secret_value()
    return value.isoformat() if isinstance(value, date) else value


def changes(then, now, path=""):
    """Where what was once there is gone or different. New keys are no change."""
    if isinstance(then, dict) and isinstance(now, dict):
        return [c for key in then for c in changes(then[key], now.get(key, "gone"), f"{path}.{key}")]
    if isinstance(then, list) and isinstance(now, list) and len(then) == len(now):
        return [
            c for i, pair in enumerate(zip(then, now, strict=True)) for c in changes(*pair, f"{path}[{i}]")
        ]
    return [] if then == now else [f"{path}: {then!r} is now {now!r}"]


def misread(path, settings):
    """Of a file of settings. A list of one, or a table of one key, may be given as its value."""

    def as_read(given, read, name=""):
        if isinstance(given, dict) and isinstance(read, dict):
            return {key: as_read(inner, read.get(key), key) for key, inner in given.items()}
        if isinstance(read, list) and len(read) == 1 and not isinstance(given, list):
            return [as_read(given, read[0])]
        if name == "map":
            assert read and (given not in beside or not changes(as_read(beside[given], read), read))
            return read
        if isinstance(given, str) and isinstance(read, dict) and given in read.values():
            return read
        return given

    beside = {each.name: plain(tomllib.loads(each.read_text("utf-8"))) for each in path.parent.glob("*.toml")}
    now = plain(settings)
    return changes(as_read(beside[path.name], now), now, path.name)


def test_the_packages_version_has_a_folder():
    project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text())["project"]
    assert project["version"].rpartition(".")[0] in [folder.name for folder in RELEASES]


def test_every_name_is_still_offered():
    today = surface()
    assert {folder.name: lost(folder, today) for folder in RELEASES} == {
        folder.name: [] for folder in RELEASES
    }


def test_the_ledger_verifies_bills_the_same_and_can_be_added_to(release):
    path, key = release / "community/ledger.db", read_key(release / "community/coordinator.key")
    for name in release.glob("bill*.json"):
        then = read(name)
        days = ("--start", then["start"], "--end", then["end"]) if then["closed"] else ()
        assert changes(then, feira_json("bill", path, *days), name.name) == []
    for kind, body in rows(path, "SELECT kind, body FROM records"):
        now = BODIES[kind].model_validate_json(body).model_dump(mode="json", by_alias=True)
        assert changes(json.loads(body), now, kind) == []
    with Ledger(path, key) as ledger:
        ledger.register({})
    receipts = ("--receipts", release / "node/node.db")
    assert feira_json("ledger", "verify", path, "--key", key.public_key, *receipts)["receipts"] >= 8


def test_both_are_continued_and_old_slots_keep_their_amounts(release):
    folder, store = CommunityFolder.open(release / "community"), Store(release / "node/node.db")
    key, then = read_key(release / "node/node.key"), read(release / "node.json")
    waiting, exports, _ = zip(*then["filings"], strict=True)
    with Books(folder.ledger) as books:
        old, step = books.by_slot(0, waiting[0]), books.opening().slot_minutes * 60
    month = Month(folder, waiting[-1] + step + 100)
    month.restart()
    outbox = Outbox("roof", key, store)
    outbox.add_readings([Metered(waiting[-1] + step, 0, 400, None, None)], month.now)
    month.now += step
    for filing in outbox.due(month.charter, month.now, awaiting=None):
        month.market.receive(filing, month.now)
    for receipt in month.market.bookkeeper.tick(month.now + 300):
        outbox.take_receipt(receipt, month.charter)
    assert not store.filings() and len(store.receipts()) == then["receipts"] + len(waiting) + 1
    assert month.ledger.by_slot(0, waiting[0]) == old
    assert month.ledger.totals(waiting[0], 2**40)["roof"].export_wh == sum(exports) + 400
    assert month.market.status(month.now).members["roof"].flags == ()
    assert verify(folder.ledger, receipts=store.receipts()).fault is None


def test_the_nodes_filings_and_receipts_open_whole(release):
    path = release / "node/node.db"
    stored = [json.loads(text) for (text,) in rows(path, "SELECT filing FROM filings")]
    stored += [
        json.loads(text) for (text,) in rows(path, "SELECT receipt FROM receipts ORDER BY slot, record")
    ]
    with closing(Store(path)) as store:
        assert changes(stored, plain(store.filings() + store.receipts())) == []
        now = {
            "filings": [[f.slot, f.reading.export_wh, len(f.trades)] for f in store.filings()],
            "estimates": [filing.slot for filing in store.estimates(0)],
            "receipts": len(store.receipts()),
            "history": len(list(store.history())),
            "recalled": len(store.recalled()),
        }
    assert changes(read(release / "node.json"), now) == []


async def test_the_node_takes_up_all_that_it_knew(release):
    """Its state is wiped once it has started. What it then saves can only be what it read."""
    folder = NodeFolder.open(release / "node")

    def state():
        return {name: json.loads(value) for name, value in rows(folder.state, "SELECT * FROM state")}

    then = state()
    async with node_at_rest(folder, SimpleNamespace(now=lambda: then["meter"]["counted_until"])) as service:
        agent, store = service.agent, service.store
        held = {"savings": store.savings(), "unbooked": list(store.unbooked())}
        rows(folder.state, "DELETE FROM state")
        store.keep_charter(agent.charter, agent.shadow_until)
    assert changes(then, state() | held) == []
    assert agent.charter.roster["roof"].key == read_key(folder.key).public_key


def test_the_nodes_other_files_open(release):
    folder = NodeFolder.open(release / "node")
    membership, settings = folder.read_membership(), folder.read_settings()
    assert changes(read(folder.membership), plain(membership)) == []
    assert read_invitation(str(release / "invitation.txt")).membership == membership
    assert misread(folder.settings, settings) == []
    if folder.faults.exists():
        assert changes(read(folder.faults), plain(read_faults(folder))) == []
    if folder.weather.exists():
        cache, skies = read(folder.weather), []
        clock = SimpleNamespace(now=lambda: cache["fetched_at"])
        WeatherService(settings.weather, folder.weather, clock, skies.append)
        assert [w_m2 for w_m2 in skies[0].w_m2 if w_m2 >= 0] == list(cache["hours"].values())


def test_the_communitys_files_open(release):
    folder = CommunityFolder.open(release / "community")
    assert misread(folder.settings, SettingsReader(folder).read().file) == []
    assert changes(read(folder.roster), plain(folder.read_roster())) == []
    revision = read(folder.announced)["revision"]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(time, "time", lambda: 0)  # So only the file can say.
        assert next_revision(folder, 0) == revision + 1
    if folder.notes.exists():
        talks = rows(folder.notes, "SELECT slot, body FROM talk")
        dated = [json.loads(body) for (body,) in rows(folder.notes, "SELECT body FROM dated ORDER BY rowid")]
        with closing(Notes(folder.read_roster().community, folder.notes)) as notes:
            assert changes(dated, [json.loads(body_text(body)) for body in notes.dated()]) == []
            for slot, body in talks:
                assert changes(json.loads(body), plain(Talk(notes, 3600).about(slot))) == []


def test_logins_links_and_a_request_to_join_still_work(release, monkeypatch):
    folder = CommunityFolder.open(release / "community")
    roster = folder.read_roster()
    _, _, rounds, salt, digest = roster.seats["roof"].node.password_hash.split("$")
    password = access.password(read_key(release / "node/node.key")).encode()
    assert hashlib.pbkdf2_hmac("sha512", password, b64decode(salt), int(rounds)) == b64decode(digest)
    if folder.dashboard_secret.exists():
        assert (
            changes(read(release / "links.json"), feira_json("enroll", "--links", "--dir", folder.path)) == []
        )
    if folder.broker.exists():
        before = (folder.broker / "server.pem").read_text()
        write_certificate(folder, BrokerTable())
        assert (folder.broker / "server.pem").read_text() == before
        write_certificate(folder, BrokerTable(host="feira.example.org"))  # By the stored authority.
        assert (folder.broker / "server.pem").read_text() != before
    if (request := release / "join.json").exists():
        monkeypatch.setattr(time, "time", lambda: roster.seats["shop"].invited_until - 1)
        assert enrolment.admit(folder, roster, request.read_bytes()) == "shop"


def test_settings_for_other_hardware_and_the_testbed_mean_the_same(release):
    folder = NodeFolder(release / "settings")
    for path in sorted(folder.path.glob("node-*.toml")):
        shutil.copy(path, folder.settings)
        assert misread(path, folder.read_settings()) == []
    for path in folder.path.glob("testbed*.toml"):
        assert misread(path, read_toml(path, CommunityFile)) == []
        feira.load_community(path)


def test_recorded_messages_still_verify_and_say_the_same(release):
    recorded = read(release / "messages.json")
    charter = Charter.model_validate(recorded["charter"])
    for topic, payload in recorded["messages"].items():
        message = wire.unseal(charter, topic, payload.encode())
        assert message.model_dump(mode="json", by_alias=True, exclude_unset=True) == json.loads(
            payload.partition(" ")[2]
        )
