"""A broker that needs no set-up, for testbeds. It has no access control, so it never leaves loopback."""

import logging
import socket
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from broker.mqtt import Address

LOOPBACK = "127.0.0.1"


@asynccontextmanager
async def embedded_broker() -> AsyncIterator[Address]:
    from amqtt.broker import Broker

    # amqtt reports every ordinary disconnection as a warning.
    for name in ("amqtt", "transitions"):
        logging.getLogger(name).setLevel(logging.CRITICAL)
    with socket.socket() as probe:
        probe.bind((LOOPBACK, 0))
        port = probe.getsockname()[1]
    broker = Broker(
        {
            "listeners": {"default": {"type": "tcp", "bind": f"{LOOPBACK}:{port}"}},
            "plugins": {"amqtt.plugins.authentication.AnonymousAuthPlugin": {"allow_anonymous": True}},
        }
    )
    await broker.start()
    try:
        yield Address(LOOPBACK, port)
    finally:
        await broker.shutdown()
