import pytest

from coordinator.negotiation import PATIENCE, Negotiation
from protocol.charter import Pace
from protocol.errors import Dropped
from protocol.messages import Call, Close, Proposal
from tests.parties import HOUR, START, charter_of


def chair(**pace):
    return Negotiation(charter_of("a", "b", connection_kw=10, pace=Pace(steps=2, **pace)), lambda *_: True)


def answer(call, member, kwh, **changes):
    fields = {"member": member, "slot": call.slot, "negotiation": call.negotiation, "round": call.round}
    return Proposal(**fields | {"net_kwh": [kwh, kwh], "weight": 0} | changes)


def test_nodes_with_nothing_to_move_answer_once():
    negotiation = chair()
    (call,) = negotiation.tick(START)
    assert negotiation.receive(answer(call, "a", 2.0), START) == []
    (close,) = negotiation.receive(answer(call, "b", -1.0), START)
    assert isinstance(close, Close)
    assert close.price[0] == pytest.approx(0.3)


@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        ({"member": "a"}, "replayed"),
        ({"slot": START - HOUR}, "stale"),
        ({"negotiation": 1}, "stale"),
        ({"round": 1}, "stale"),
        ({"net_kwh": [1.0]}, "malformed"),
        ({"pliancy": [1.0]}, "malformed"),
        ({"net_kwh": [1.0, -11.0]}, "beyond its connection"),
    ],
)
def test_an_unfit_proposal_is_dropped_and_changes_nothing(changes, reason):
    negotiation = chair()
    (call,) = negotiation.tick(START)
    negotiation.receive(answer(call, "a", 2.0), START)
    with pytest.raises(Dropped, match=reason):
        negotiation.receive(answer(call, "b", -9.0).model_copy(update=changes), START)
    negotiation.receive(answer(call, "b", -1.0), START)
    assert {name: net[0] for name, net in negotiation.prospect.net_kwh.items()} == {"a": 2.0, "b": -1.0}


def test_a_silent_node_costs_a_few_deadlines_and_then_none():
    negotiation = chair()
    (message,), deadlines = negotiation.tick(START), 0
    while isinstance(message, Call):
        replies = negotiation.receive(answer(message, "a", 2.0), START)
        deadlines += not replies
        (message,) = replies or negotiation.tick(negotiation.wake_at)
    assert deadlines == PATIENCE
    (call,) = negotiation.tick(START + 60)
    assert isinstance(negotiation.receive(answer(call, "a", 2.0), START + 60)[0], Close)


def test_the_last_minute_cannot_swing_the_price():
    negotiation = chair()
    for minute in range(60):
        (call,) = negotiation.tick(START + 60 * minute)
        negotiation.receive(answer(call, "a", 1.0), START + 60 * minute)
        negotiation.receive(answer(call, "b", 0.0 if minute == 59 else -2.0), START + 60 * minute)
    assert negotiation.talk.about(START).price(START + HOUR) == round((59 * 100_000 + 300_000) / 60)


@pytest.mark.parametrize(
    ("stands", "net_kwh", "rounds"),
    [(True, 1.0, [2, 1, 1, 1, 2, 1]), (False, 1.0, [2] * 6), (True, -1.0, [2, 2])],
    ids=["for up to an hour", "if all say so", "while they balance"],
)
def test_plans_stand_without_a_second_round(stands, net_kwh, rounds):
    charter = charter_of("a", "b", slot_minutes=15, pace=Pace(steps=2, rebalance_seconds=900, max_rounds=2))
    negotiation, taken = Negotiation(charter, lambda *_: True), []
    for index in range(len(rounds)):
        now, kwh = START + 900 * index, net_kwh if index else 1.0
        (call,) = negotiation.tick(now)
        while isinstance(call, Call):
            negotiation.receive(answer(call, "a", kwh, weight=1, stands=True), now)
            (call,) = negotiation.receive(answer(call, "b", kwh, weight=1, stands=stands), now)
        taken.append(len(negotiation.prospect.residuals))
    assert taken == rounds
