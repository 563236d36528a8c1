import json
import shutil
import ssl
import subprocess

import pytest
from websockets.exceptions import ConnectionClosed, InvalidStatus

from node.hardware.ocpp.server import MOST_BYTES
from node.hardware.wiring.faults import DeviceError
from tests.conftest import missing
from tests.node.hardware.ocpp.charge_point import ID, ChargePoint, dial, listening, reading
from tests.node.hardware.stand_ins import SetClock


async def ask(socket, action="Heartbeat", **payload):
    await socket.send(json.dumps([2, "asked", action, payload]))
    while (answer := json.loads(await socket.recv()))[1] != "asked":
        pass
    return answer


@pytest.mark.parametrize(
    ("keys", "status", "said"),
    [
        ({"login": None}, 401, "'garage' was refused"),
        ({"login": f"{ID}:not-the-right-password"}, 401, "'garage' was refused"),
        ({"login": b"\xff\x00"}, 401, "'garage' was refused"),
        ({"name": "shed"}, 401, "'shed' was refused"),
        ({"protocol": "ocpp2.0.1"}, 400, "does not offer OCPP 1.6J"),
    ],
)
async def test_a_refusal_is_explained_and_leaves_the_charger_connected(free_port, keys, status, said):
    clock = SetClock()
    async with listening(free_port, clock) as port, ChargePoint(free_port, clock):
        with pytest.raises(InvalidStatus, match=str(status)):
            await dial(free_port, **keys)
        assert said in port._server.absence().cause
        await reading(port, plugged=False)


async def test_a_hexadecimal_key_may_come_as_its_bytes(free_port):
    login = f"{ID}:".encode() + b"\xfe" * 16
    async with listening(free_port, SetClock(), password="fe" * 16), dial(free_port, login=login) as socket:
        assert (await ask(socket))[2] == {"currentTime": "2026-06-01T10:00:00Z"}


async def test_a_second_connection_replaces_the_first(free_port):
    clock = SetClock()
    async with listening(free_port, clock) as port, dial(free_port) as first, ChargePoint(free_port, clock):
        await first.wait_closed()
        await reading(port, plugged=False)


async def test_garbage_costs_at_most_the_connection(free_port, caplog):
    clock = SetClock()
    async with listening(free_port, clock) as port:
        async with dial(free_port) as socket:
            for text in (
                "",
                "{}",
                "[]",
                "[2]",
                b"\xff",
                "[" * 9999,
                '[2,"a",[],{}]',
                '[2,"a","Authorize",4]',
            ):
                await socket.send(text)
            await socket.send('[3,"unasked",{}]')
            assert (await ask(socket, "Unheard"))[:3] == [4, "asked", "NotSupported"]
            for samples in (4, [4], [{}], [{"sampledValue": [4]}], [{"sampledValue": [{"phase": []}]}]):
                assert (await ask(socket, "MeterValues", connectorId=1, meterValue=samples))[0] == 3
            assert (await ask(socket, "BootNotification", chargePointModel="x" * 99))[0] == 3
            with pytest.raises(ConnectionClosed):
                await ask(socket, "DataTransfer", data="x" * MOST_BYTES)
        async with ChargePoint(free_port, clock):
            await reading(port, plugged=False)
    assert "not OCPP" in port.warned[0]
    assert caplog.text == ""


@pytest.mark.parametrize(
    ("cards", "card", "status"),
    [(["04A1"], "04a1", "Accepted"), (["04A1"], "99", "Invalid"), ("any", "99", "Accepted")],
)
async def test_only_the_owners_cards_start_a_charge(free_port, cards, card, status):
    async with listening(free_port, SetClock(), cards=cards) as port, dial(free_port) as socket:
        for action in ("Authorize", "StartTransaction"):
            assert (await ask(socket, action, idTag=card, connectorId=1))[2]["idTagInfo"] == {
                "status": status
            }
    assert any("'99' was refused" in text for text in port.warned) == (status == "Invalid")


async def test_tls(free_port, tmp_path):
    files = {"cert_file": tmp_path / "cert.pem", "key_file": tmp_path / "key.pem"}
    with pytest.raises(DeviceError, match="certificate cannot be used"):
        async with listening(free_port, SetClock(), **files):
            pass
    shutil.which("openssl") or missing("openssl", "OpenSSL is not installed")
    command = "openssl req -x509 -nodes -newkey ec -pkeyopt ec_paramgen_curve:P-256 -subj /CN=node"
    command += " -addext subjectAltName=IP:127.0.0.1 -out cert.pem -keyout key.pem"
    subprocess.run(command.split(), cwd=tmp_path, check=True, capture_output=True)
    trust = ssl.create_default_context(cafile=files["cert_file"])
    async with listening(free_port, SetClock(), **files), dial(free_port, ssl=trust) as socket:
        assert (await ask(socket))[0] == 3
