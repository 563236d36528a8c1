import json
import shutil
from pathlib import Path

import pytest

from broker.clock import WallClock
from coordinator.ledger import Books, Ledger, verify
from feira.files.toml import read_toml
from feira.pilot.files.invitation import Membership, read_invitation
from feira.pilot.files.keys import read_key
from feira.pilot.files.node_file import NodeFile
from feira.pilot.files.operator import CommunityFolder
from feira.pilot.files.replay import replay_series
from feira.pilot.files.stored import read_stored
from node.devices.home import Metered
from node.hardware.live import LiveHome
from node.outbox import Outbox
from node.store import Store
from protocol import wire
from protocol.charter import Charter
from tests.compatibility.surface import surface
from tests.feira.treasury.month import Month


@pytest.fixture(params=sorted(Path(__file__).parent.glob("[0-9]*")), ids=lambda folder: folder.name)
def release(request, tmp_path):
    return Path(shutil.copytree(request.param, tmp_path / "release"))


def test_every_name_is_still_offered(release):
    today = surface()
    for group, names in json.loads((release / "surface.json").read_text()).items():
        assert [name for name in names if name not in today[group]] == []


def test_the_ledger_verifies_bills_the_same_and_can_be_added_to(release, run_feira):
    path, key = release / "community/ledger.db", read_key(release / "community/coordinator.key")
    then = json.loads((release / "bill.json").read_text())
    now = json.loads(run_feira("bill", path, "--json").stdout)
    for old, new in zip(then["statements"], now["statements"], strict=True):
        assert old.items() <= new.items()
    with Ledger(path, key) as ledger:
        ledger.register({})
    assert verify(path, key=key.public_key, receipts=Store(release / "node/node.db").receipts()).fault is None


def test_both_are_continued_and_old_slots_keep_their_amounts(release):
    folder, store = CommunityFolder.open(release / "community"), Store(release / "node/node.db")
    key, waiting = read_key(release / "node/node.key"), [filing.slot for filing in store.filings()]
    with Books(folder.ledger) as books:
        old = books.by_slot(0, waiting[0])
    month = Month(folder, waiting[-1] + 1000)
    month.restart()
    outbox = Outbox("roof", key, store)
    outbox.add_readings([Metered(waiting[-1] + 900, 0, 400, None, None)], month.now)
    month.now += 900
    for filing in outbox.due(month.charter, month.now, awaiting=None):
        month.market.receive(filing, month.now)
    for receipt in month.market.bookkeeper.tick(month.now + 300):
        outbox.take_receipt(receipt, month.charter)
    assert not store.filings() and len(store.receipts()) == 8 + 3
    assert month.ledger.by_slot(0, waiting[0]) == old
    assert month.ledger.totals(waiting[0], 2**40)["roof"].export_wh == 625 + 625 + 400
    assert month.market.status(month.now).members["roof"].flags == ()
    assert verify(folder.ledger, receipts=store.receipts()).fault is None


def test_the_nodes_state_opens_whole(release):
    store, expected = Store(release / "node/node.db"), json.loads((release / "node.json").read_text())
    assert [[f.slot, f.reading and f.reading.export_wh, len(f.trades)] for f in store.filings()] == expected[
        "filings"
    ]
    assert (len(store.receipts()), len(list(store.history()))) == (expected["receipts"], expected["history"])
    charter, settings = store.charter(), read_toml(release / "node/node.toml", NodeFile)
    assert charter.roster["roof"].key == read_key(release / "node/node.key").public_key
    series = replay_series(settings, release / "node", charter.timezone)
    home = LiveHome(settings, settings, charter.calendar, WallClock(), series=series, snapshot=store.meter())
    assert home.snapshot() == store.meter()


def test_the_communitys_files_and_an_invitation_open(release):
    folder = CommunityFolder.open(release / "community")
    assert (folder.read_settings().mechanism, sorted(folder.read_roster().joined)) == (
        "p2p",
        ["flat", "roof"],
    )
    assert read_invitation(str(release / "invitation.txt")).membership == read_stored(
        release / "node/membership.json", Membership
    )


def test_recorded_messages_still_verify_and_say_the_same(release):
    recorded = json.loads((release / "messages.json").read_text())
    charter = Charter.model_validate(recorded["charter"])
    for topic, payload in recorded["messages"].items():
        message = wire.unseal(charter, topic, payload.encode())
        assert message.model_dump(mode="json", by_alias=True, exclude_unset=True) == json.loads(
            payload.partition(" ")[2]
        )
