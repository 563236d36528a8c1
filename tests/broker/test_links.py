import asyncio
import socket

import pytest

from broker.embedded import embedded_broker
from broker.mqtt import Address, MqttLink
from protocol.errors import InputError


async def first(link):
    async with asyncio.timeout(30):
        return await anext(link.messages())


async def exchange(connect):
    async with connect([]) as speaker, connect(["a/b/#"]) as listener:
        speaker.publish("a/c/x", b"not for us")
        speaker.publish("a/b/x", b"kept", reliable=True, retain=True)
        assert await first(listener) == ("a/b/x", b"kept")
        async with connect(["a/b/#"]) as latecomer:
            assert await first(latecomer) == ("a/b/x", b"kept")


async def test_the_embedded_broker_routes_and_retains_on_loopback():
    async with embedded_broker() as address:
        assert address.host == "127.0.0.1"
        await exchange(lambda subscriptions: MqttLink(address, subscriptions))


async def test_watching_a_socket_that_has_just_closed_logs_no_traceback_and_other_faults_do(caplog):
    loop = asyncio.get_running_loop()
    with socket.socket() as closing:
        loop.call_soon(loop.add_writer, closing.fileno(), print)
    loop.call_soon(int, "one")
    await asyncio.sleep(0)
    assert [record.exc_info[0] for record in caplog.records] == [ValueError]


async def test_a_link_subscribes_again_after_the_broker_restarts(mosquitto):
    async with MqttLink(Address.parse(mosquitto.url), ["a/#"]) as link:
        mosquitto.stop()
        mosquitto.start()
        async with asyncio.timeout(60):
            while link.connections < 2:
                await asyncio.sleep(0.05)
        link.publish("a/b", b"back")
        assert await first(link) == ("a/b", b"back")


async def test_a_broker_that_is_not_there_is_named_without_its_password(free_port):
    with pytest.raises(InputError, match=f"broker at mqtt://127.0.0.1:{free_port}") as caught:
        async with MqttLink(Address.parse(f"mqtt://ana:secret@127.0.0.1:{free_port}")):
            pass
    assert "secret" not in str(caught.value)


@pytest.mark.parametrize("url", ["http://127.0.0.1", "mqtt://", "mqtt://127.0.0.1:port"])
def test_a_bad_url_is_refused(url):
    with pytest.raises(InputError, match="URL"):
        Address.parse(url)
