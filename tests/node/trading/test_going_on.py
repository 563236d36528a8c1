"""When a battery's node answers the first call with its last plan, and when it says that this stands."""

from unittest.mock import patch

import pytest

from feira.testbed.parties import make_agent, make_parties
from feira.testbed.period import choose_period
from node.devices import Battery
from node.planning.plan import Plan
from protocol.charter import Pace
from protocol.messages import Call, Close
from protocol.tariff import Tariff
from tests.parties import community_of, home


def first_answers(beats, *, rounds=lambda beat: 1, amended_at=None, beat_seconds=900, **rules):
    """For each beat: whether the first answer was solved for, carried on, or said to stand."""
    member = home("a", [0.2] * 96, minutes=15, battery=Battery(capacity_kwh=5, power_kw=2))
    community = community_of(member, slot_minutes=15, **rules)
    period, parties = choose_period(community), make_parties(community, Pace(rebalance_seconds=beat_seconds))
    agent, _ = make_agent(parties.charter, parties.signers["a"], member, period)
    steps, found = parties.charter.steps, []
    for index in range(beats):
        now = period.start + beat_seconds * index
        if index == amended_at:
            agent.household.charter = parties.charter.amended(tariff=Tariff(buy=3.0, sell=2.0))
        agent.tick(now)
        beat = dict(
            zip(("slot", "negotiation"), parties.charter.beat_at(now), strict=True), price=[0.2] * steps
        )
        for number in range(rounds(index)):
            with patch.object(Plan, "answer", autospec=True, side_effect=Plan.answer) as solved:
                call = Call(**beat, round=number, correction=[0.0] * steps, rho=[0.1] * steps)
                (proposal,) = agent.receive(call, now)
            if number == 0:
                found.append("solved" if solved.called else "stands" if proposal.stands else "carried")
        agent.receive(Close(**beat), now)
    return found


def test_a_plan_stands_for_an_hour_and_no_longer_whatever_the_coordinator_does():
    assert first_answers(7) == ["solved", *["stands"] * 4, "solved", "stands"]


def test_a_new_charter_is_planned_for_at_once():
    assert first_answers(4, amended_at=2) == ["solved", "stands", "solved", "stands"]


@pytest.mark.parametrize(
    "rules",
    [{"beat_seconds": 60}, {"horizon_hours": 2}, {"tariff": Tariff(buy=0.3, sell=0.1, local_fee=0.05)}],
)
def test_otherwise_a_plan_is_carried_on_only_from_a_beat_that_solved_it(rules):
    assert first_answers(5, rounds=lambda beat: 2 if beat == 1 else 1, **rules) == [
        "solved",
        "carried",
        "carried",
        "solved",
        "carried",
    ]
