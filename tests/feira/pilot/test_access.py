"""What a member can and cannot do on the community's own Mosquitto."""

import asyncio
import time
from dataclasses import replace

import aiomqtt
import pytest

from broker.mqtt import MqttLink, Refused
from feira.pilot import access, enrolment
from feira.pilot.doctor import examine
from feira.pilot.files.keys import read_key
from feira.pilot.service import allowance
from protocol import topics, wire
from protocol.errors import InputError
from protocol.messages import Proposal
from protocol.signing import Signer, statement
from tests.feira.pilot.live import end, live, until
from tests.node.hardware.stand_ins import SetClock

pytestmark = pytest.mark.usefixtures("mosquitto_path")


async def three_members(street):
    """Bare clients for the coordinator and three members, who each ask for everything."""
    homes = await asyncio.gather(*map(street.join, ["ana", "bia", "+/# caio"]))
    await end(street.coordinating)
    folder = street.folder
    own = access.operator_address(folder, folder.read_settings(), access.COORDINATOR, read_key(folder.key))
    addresses = [own, *map(street.address, homes)]
    return homes, [await street.connect(address, ["#", "$SYS/#"]) for address in addresses]


def topics_heard(street, link):
    return {topic.removeprefix(street.root + "/") for topic, payload in link.heard if payload == b"x"}


async def send(street, link, *routes, **options):
    for route in routes:
        link.publish(f"{street.root}/{route}", b"x", reliable=True, **options)
    await link.flush(60)


async def test_a_member_reads_nothing_of_another(tmp_path):
    async with live(tmp_path, mechanism="p2p") as street:
        _, (coordinator, ana, bia, caio) = await three_members(street)
        await send(street, ana, "from/ana/filing", "from/ana/orders", "from/ana/proposal", retain=True)
        await send(street, ana, "peer/bia/ana/offer", "peer/bia/ana/deal")
        await send(street, coordinator, "to/ana/receipt", "to/ana/award", "all/call")
        # The broker keeps order, so whatever would leak has come before this.
        await until(lambda: all("all/call" in topics_heard(street, link) for link in (ana, bia, caio)))
        await until(lambda: len(topics_heard(street, coordinator)) == 3)

        assert topics_heard(street, caio) == {"all/call"}
        assert topics_heard(street, bia) == {"all/call", "peer/bia/ana/offer", "peer/bia/ana/deal"}
        assert topics_heard(street, ana) == {"all/call", "to/ana/receipt", "to/ana/award"}
        assert all(topic.startswith("from/ana/") for topic in topics_heard(street, coordinator))


async def test_a_member_publishes_as_nobody_else(tmp_path):
    async with live(tmp_path, mechanism="p2p") as street:
        homes, (coordinator, ana, bia, caio) = await three_members(street)
        me = topics.level("+/# caio")
        forbidden = ["from/ana/filing", "peer/bia/ana/deal", "to/ana/receipt", "all/charter", "join/ana"]
        await send(street, caio, *forbidden, f"from/{me}/made-up", retain=True)
        # Nor by a last will, nor by taking another's client id.
        will = aiomqtt.Will(f"{street.root}/from/ana/filing", b"x")
        doctor = street.address(homes[2], access.DOCTOR)
        first = await street.connect(doctor, will=will, client_id="member.ana")
        await street.connect(doctor)
        await until(lambda: first.connections > 1)

        await send(street, caio, f"from/{me}/filing", f"peer/ana/{me}/offer", f"peer/bia/{me}/offer")
        await until(lambda: all(topics_heard(street, link) for link in (coordinator, ana, bia)))
        assert topics_heard(street, coordinator) == {f"from/{me}/filing"}
        assert topics_heard(street, ana) == {f"peer/ana/{me}/offer"}
        assert topics_heard(street, bia) == {f"peer/bia/{me}/offer"}
        assert ana.connections == 1


async def test_strangers_and_removed_members_are_out(tmp_path):
    async with live(tmp_path) as street:
        ana, bia = await asyncio.gather(street.join("ana"), street.join("bia"))
        address = street.address(ana)
        for stranger in (
            replace(address, username=None, password=None),
            replace(address, username="member.bia"),
            replace(address, username=access.COORDINATOR),
            replace(address, password=access.password(Signer.generate())),
        ):
            with pytest.raises(Refused):
                await street.connect(stranger)

        leaving, staying = await street.connect(address), await street.connect(street.address(bia))
        enrolment.remove(street.folder, "ana")
        await until(
            lambda: not leaving.connected.is_set() and "ana" not in street.coordinator.market.charter.roster
        )
        with pytest.raises(Refused):
            await street.connect(address)
        assert (staying.connections, leaving.connections) == (1, 1)
        assert street.coordinator.ledger.member_keys()["ana"] is None


async def test_another_communitys_broker_is_not_trusted(tmp_path):
    async with live(tmp_path / "ours") as ours, live(tmp_path / "theirs") as theirs:
        address = replace(
            ours.address(await ours.join("ana")), port=theirs.folder.read_settings().broker.port
        )
        with pytest.raises(InputError, match="CERTIFICATE_VERIFY_FAILED"):
            async with MqttLink(address):
                pass


@pytest.mark.parametrize(
    "offence", ["flooding", "bulk", "malformed", "non-finite", "beyond its connection", "tiny"]
)
async def test_an_offender_is_ignored_and_flagged_and_delays_nobody(tmp_path, offence):
    # The clock stands still during the negotiation, so no deadline can end it: nobody is waited for.
    beat = int(time.time()) // 900 * 900
    clock = SetClock(beat - 10)
    async with live(tmp_path, clock=clock) as street:
        homes = dict(zip(["ana", "bad"], [await street.join("ana"), await street.join("bad")], strict=True))
        charter = street.coordinator.market.charter
        links = {
            member: await street.connect(street.address(home), topics.subscriptions(street.id, member))
            for member, home in homes.items()
        }

        def say(member, kwh, weight="0", tail=b""):
            topic = f"{street.root}/from/{member}/proposal"
            proposal = Proposal(
                member=member, slot=beat, negotiation=0, round=0, net_kwh=[7.5] * 96, weight=0
            )
            body = (
                proposal.model_dump_json().replace("7.5", kwh).replace(":0.0", f":{weight}").encode() + tail
            )
            signature = read_key(homes[member].key).sign(statement("message", topic, "") + body)
            links[member].publish(topic, signature.encode() + b" " + body, reliable=True)

        def heard(kind):
            return [wire.unseal(charter, *each) for each in links["ana"].heard if each[0].endswith(kind)]

        clock.time = beat
        await until(lambda: heard("call"))
        say("ana", "0.25")
        await until(lambda: "ana" in street.coordinator.market.attendance.last_heard)
        assert not heard("close")
        if offence == "flooding":
            for _ in range(allowance(charter) + 50):
                links["bad"].publish(f"{street.root}/from/bad/proposal", b"noise")
        elif offence == "bulk":
            for _ in range(allowance(charter) // 10):
                links["bad"].publish(f"{street.root}/from/bad/proposal", bytes(400_000))
        elif offence == "tiny":
            say("bad", "0", weight="1e-320")
        else:
            kwh = {"non-finite": "NaN", "beyond its connection": "6.5"}.get(offence, "1")
            say("bad", kwh, tail=b"}" * (offence == "malformed"))
        await until(lambda: heard("close"))

        assert list(street.coordinator.market.host.prospect.net_kwh) == ["ana"]
        assert {"tiny": "malformed", "bulk": "flooding"}.get(offence, offence) in street.flags("bad")
        assert not street.flags("ana")
        if offence == "flooding":
            await check_muted(street, links)


async def test_a_flood_that_goes_on_is_muted_once_and_its_backlog_is_dropped(tmp_path, caplog):
    async with live(tmp_path, clock=SetClock()) as street:
        await street.join("bad")
        link, shell = street.coordinator._mqtt, street.coordinator._shell
        other = await street.connect(street.address(await street.join("ana")))
        async with asyncio.timeout(90):
            while link.connections == 1:
                shell.flooders.add("bad")
                await send(street, other, "from/ana/filing")
                await asyncio.sleep(0.02)
        assert caplog.text.count("is muted") == 1 and "dropping a backlog" in caplog.text


async def check_muted(street, links):
    await until(lambda: "from/bad" not in (street.folder.broker / "acl").read_text())
    findings = {finding.subject: finding for finding in await examine(street.folder.path, 60)}
    assert "flooding" in findings["member bad"].detail and "muted" in findings["member bad"].detail
    assert not findings["member bad"].ok and findings["member ana"].ok

    dropped = street.coordinator.market.attendance.dropped
    before = dropped.copy()
    await send(street, links["bad"], *["from/bad/filing"] * 20)
    async with asyncio.timeout(90):
        while dropped["forged"] == before["forged"]:
            await send(street, links["ana"], "from/ana/filing")
            await asyncio.sleep(0.2)
    assert dropped["flooding"] == before["flooding"]
