import asyncio
import time

import pytest

from coordinator.ledger import verify
from feira.pilot import enrolment, joining
from feira.pilot.enrolment import JoinRequest
from feira.pilot.files.keys import read_key
from feira.pilot.files.node_file import NodeFolder
from feira.pilot.joining import join
from feira.treasury.audit import audit_ledger
from protocol.errors import Dropped, InputError
from protocol.signing import Signer
from tests.feira.pilot.live import end, live, new_folder, until


def request(invitation, signer, invited=None):
    invited = invited or Signer(bytes.fromhex(invitation.seed))
    return JoinRequest.make(invitation.membership, invited, signer).model_dump_json().encode()


def admit(folder, payload):
    return enrolment.admit(folder, folder.read_roster(), payload)


def test_an_emoji_that_released_nodes_cannot_read_goes_in_the_name(tmp_path):
    folder, farmer = new_folder(tmp_path), "ana \U0001f469\u200d\U0001f33e"
    with pytest.raises(InputError, match="--name"):
        enrolment.invite(folder, farmer)
    enrolment.invite(folder, "ana 🏠", name=farmer)
    assert folder.read_roster().seats["ana 🏠"].name == farmer


def test_only_the_open_invitation_admits(tmp_path):
    folder, signer = new_folder(tmp_path), Signer.generate()
    replaced, ana = enrolment.invite(folder, "ana"), enrolment.invite(folder, "ana", connection_kw=9)
    bia, expired = enrolment.invite(folder, "bia"), enrolment.invite(folder, "caio", days=-1)
    others_key = request(ana, signer).replace(
        signer.public_key.encode(), folder.read_roster().coordinator.key.encode()
    )
    for payload in (
        request(replaced, signer),
        request(expired, signer),
        request(ana, signer, Signer(bytes.fromhex(bia.seed))),
        request(ana, signer).replace(b"$7$101$", b"x\\ncoordinator:$7$101$"),
        others_key,
        b"[" * 100_000,
    ):
        with pytest.raises(Dropped):
            admit(folder, payload)
    assert folder.read_roster().joined == []

    assert admit(folder, request(ana, signer)) == "ana"
    with pytest.raises(Dropped):
        admit(folder, request(ana, Signer.generate()))
    seats = folder.read_roster().seats
    assert (seats["ana"].node.key, seats["ana"].connection_kw) == (signer.public_key, 9)
    assert [enrolment.state_of(seat, time.time()) for seat in seats.values()] == [
        "joined",
        "invited",
        "expired",
    ]
    with pytest.raises(InputError, match="--replace-key"):
        enrolment.invite(folder, "ana")


async def test_an_invitation_works_once_and_secrets_stay_private(tmp_path, mosquitto_path, monkeypatch):
    async with live(tmp_path) as street:
        invitation, home = enrolment.invite(street.folder, "ana"), NodeFolder(tmp_path / "ana")
        await join(invitation, home, "")
        monkeypatch.setattr(joining, "REFUSALS", 2)
        with pytest.raises(InputError, match="used already"):
            await join(invitation, NodeFolder(tmp_path / "second"), "")
        assert not (tmp_path / "second").exists()
        with pytest.raises(InputError, match="the node of ana"):
            await join(enrolment.invite(street.folder, "bia"), home, "")

    theirs = b"".join(path.read_bytes() for path in street.folder.path.rglob("*") if path.is_file())
    seed = home.key.read_text().split('"')[-2]
    assert read_key(home.key).public_key.encode() in theirs
    assert seed.encode() not in theirs and invitation.seed.encode() not in theirs
    secrets = [*tmp_path.rglob("*.key"), street.folder.broker / "passwords", home.settings, home.state]
    assert len(secrets) == 7
    assert not any(path.stat().st_mode & 0o077 for path in [*secrets, home.path, street.folder.path])


async def test_a_join_whose_answer_was_missed_can_be_repeated(tmp_path, mosquitto_path):
    async with live(tmp_path) as street:
        await end(street.coordinating)
        invitation, home = enrolment.invite(street.folder, "ana"), NodeFolder(tmp_path / "ana")
        first = asyncio.create_task(join(invitation, home, ""))
        await until(home.next_key.exists)
        await end(first)
        signer = read_key(home.next_key)
        admit(street.folder, request(invitation, signer))

        await street.start_coordinator()
        charter = await join(invitation, home, "")
        assert charter.roster["ana"].key == signer.public_key == read_key(home.key).public_key


async def test_a_key_is_replaced_and_a_member_removed_under_running_services(tmp_path, mosquitto_path):
    async with live(tmp_path, speed=900) as street:
        ana, bia = await asyncio.gather(street.join("ana"), street.join("bia", pv=3.0))
        old_key = read_key(ana.key).public_key
        nodes = [await street.run_node(home) for home in (ana, bia)]
        await until(lambda: street.slots_read("ana") and street.slots_read("bia"))

        await street.join("ana", replace_key=True)
        enrolment.remove(street.folder, "bia")
        before = street.slots_read("ana")
        await until(lambda: street.slots_read("ana") > before + 1)
        assert not any(task.done() for task in (street.coordinating, street.brokering, nodes[0].task))
        keys = street.coordinator.ledger.member_keys()
    assert keys == {"ana": read_key(ana.key).public_key, "bia": None} and keys["ana"] != old_key
    assert verify(street.folder.ledger).ok
    assert all(audit_ledger(street.folder.ledger, receipts=home.state).ok for home in (ana, bia))
