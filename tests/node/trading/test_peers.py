import pytest

from feira.testbed.parties import make_agent, make_parties
from feira.testbed.period import choose_period
from protocol.charter import Pace
from protocol.messages import ToPeer
from tests.parties import START, community_of, home


@pytest.mark.parametrize("behind", [0, 3, 12])
def test_peers_agree_a_trade_although_their_clocks_differ(behind):
    community = community_of(home("roof", [0], [3]), home("flat", [2]), mechanism="p2p")
    period, parties = choose_period(community), make_parties(community, Pace(rebalance_seconds=3600))
    agents = {
        m.id: make_agent(parties.charter, parties.signers[m.id], m, period)[0] for m in community.members
    }
    for second in range(60):
        clocks = {"roof": START + second, "flat": START + second - behind}
        messages = [
            m
            for name, agent in agents.items()
            if agent.wake_at <= clocks[name]
            for m in agent.tick(clocks[name])
        ]
        while messages:
            if (
                isinstance(message := messages.pop(0), ToPeer)
                and message.model_dump().get("slot", START) == START
            ):
                messages += agents[message.partner].receive(message, clocks[message.partner])
    (trade,) = agents["roof"].outbox.filings[START].trades
    assert agents["flat"].outbox.filings[START].trades == (trade,)
    assert trade.energy_wh == pytest.approx(2000, abs=20)
