"""A round on Mosquitto, beside bare aiomqtt clients: python -m benchmarks.mqtt_round

Both sides keep all their clients in one process, and send the same bytes on the same topics with QoS 0.
"""

import asyncio
import socket
import statistics
import sys
import time
from contextlib import AsyncExitStack
from dataclasses import replace
from itertools import pairwise
from unittest.mock import patch

import aiomqtt

from benchmarks.bench import mosquitto, print_table, verdict
from benchmarks.streets import street
from broker.mqtt import Address
from feira.testbed.clearing import Chair, negotiate_share
from feira.testbed.journal import Journal
from feira.testbed.parties import make_parties
from feira.testbed.period import choose_period
from feira.testbed.runs import run_to_end
from feira.testbed.worlds.brokers import open_broker
from feira.testbed.worlds.linked import LinkedWorld
from node.planning.plan import Plan
from protocol import topics, wire
from protocol.charter import Pace
from protocol.messages import Call, Message, Proposal
from protocol.signing import Signer, verifies

Sealed = tuple[str, bytes]  # A topic and its payload.


async def with_feira(url: str, nodes: int, rounds: int) -> tuple[float, Sealed, list[Sealed]]:
    """The median round, and the last round's messages. Every node has a battery, and so answers."""
    community = street(0, nodes, days=1, slot_minutes=15)
    own = community.members[0].preferences
    community = replace(community, members=tuple(replace(m, preferences=own) for m in community.members))
    period = choose_period(community, days=1)
    # No residual is below zero, so every round is held.
    pace = Pace(rebalance_seconds=None, max_rounds=rounds + 1).model_copy(update={"tolerance": -1.0})
    parties = make_parties(community, pace)
    chair, ends, latest = Chair(period, parties, Journal(period)), [], {}

    def receive(proposal: Proposal, now: float) -> list[Message]:
        latest[proposal.member] = proposal
        if answers := chair.host.receive(proposal, now):
            ends.append(time.perf_counter())
            if isinstance(answers[0], Call):
                latest[None] = answers[0]
        return answers

    chair.receive = receive
    async with open_broker(url, nodes + 1) as connect:
        world = LinkedWorld(connect, period.start)
        await world.add(None, chair)
        with patch.object(Plan, "answer", lambda *arguments: None):  # The solve, and nothing else.
            await negotiate_share(period, parties.charter, parties.signers, world)
        await world.close()
    if len(ends) != rounds + 1 or any(latest[name].round != rounds for name in parties.signers):
        sys.exit("not every node answered every round")

    def sealed(name: str | None) -> Sealed:
        topic = topics.topic_of(parties.charter.id, latest[name])
        return topic, wire.seal(topic, latest[name], parties.signers.get(name, parties.coordinator))

    return statistics.median(b - a for a, b in pairwise(ends)), sealed(None), [*map(sealed, parties.signers)]


async def bare(url: str, call: Sealed, replies: list[Sealed], rounds: int) -> float:
    address, seconds = Address.parse(url), []

    async def answer(client: aiomqtt.Client, reply: Sealed) -> None:
        async for _ in client.messages:
            await client.publish(*reply)

    async with AsyncExitStack() as stack:

        async def connect(subscription: str) -> aiomqtt.Client:
            options = [(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)]
            client = aiomqtt.Client(address.host, address.port, socket_options=options)
            await (await stack.enter_async_context(client)).subscribe(subscription)
            return client

        chair = await connect(call[0].replace("/all/call", "/from/#"))
        for reply in replies:
            stack.callback(asyncio.create_task(answer(await connect(call[0]), reply)).cancel)
        for _ in range(rounds + 1):
            start = time.perf_counter()
            await chair.publish(*call)
            for _ in replies:
                await anext(chair.messages)
            seconds.append(time.perf_counter() - start)
    return statistics.median(seconds[1:])


def signatures(replies: list[Sealed]) -> float:
    """Each node signs its reply, and the coordinator verifies it."""
    signer, start = Signer.generate(), time.perf_counter()
    for _, reply in replies:
        verifies(signer.public_key, reply, signer.sign(reply))
    return time.perf_counter() - start


async def row(nodes: int, rounds: int) -> list[str]:
    async with mosquitto() as url:
        ours, call, replies = await with_feira(url, nodes, rounds)
        floor = await bare(url, call, replies, rounds)
    return [
        f"{nodes:,}",
        f"{len(call[1]):,} and {statistics.mean(len(reply) for _, reply in replies):,.0f}",
        *(f"{seconds * 1e3:,.0f} ms" for seconds in (ours, floor, signatures(replies))),
        f"{ours / floor:.2f}",
        verdict("at most 2", ours <= 2 * floor),
    ]


def main() -> None:
    print_table(
        ["Nodes", "Bytes out and back", "feira", "Bare aiomqtt", "Signatures alone", "Times bare", "Target"],
        (run_to_end(row(nodes, rounds)) for nodes, rounds in ((100, 15), (1000, 7))),
    )


if __name__ == "__main__":
    main()
