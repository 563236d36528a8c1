import json
from itertools import permutations

import pytest

from coordinator.ledger import verify
from coordinator.ledger.records import ROW_TABLES
from tests.coordinator.ledger.schemes import CONNECTION, OWN, Schemes
from tests.coordinator.ledger.street import march

HOMES = {"ana": (100, 3000), "bia": (2000, 50), "caio": (1100, 0)}
MAIN = {"main": (700, 500)}
RULES = {
    "pooled": {},
    "key": {"scheme": "key", "rounds": 2, "shares": {"bia": 500_000, "caio": 300_000}},
    "connection": CONNECTION | {"peak_charge": 10_000_000},
    "fixed": {"local_price": "fixed", "local": 400_000},
}
every_rule = pytest.mark.parametrize("rule", RULES)
any_tariffs = pytest.mark.parametrize("own", [{}, OWN], ids=["one tariff", "own tariffs"])


def setting(rule, own):
    return HOMES | (MAIN if rule == "connection" else {}), {"local_price": "marginal", "own": own} | RULES[
        rule
    ]


@every_rule
@any_tariffs
def test_files_in_any_order_settle_as_if_they_had_come_at_once(tmp_path, rule, own):
    registers, terms = setting(rule, own)
    street = Schemes(tmp_path, nodeless=tuple(registers))
    terms["awaited"] = {"ana": -500, "bia": 4000, "caio": 0}
    at_once = street.book(street.slot(march(1)), registers, **terms)
    assert at_once.entries["bia"].bought_wh
    for hour, order in enumerate(permutations(registers), 1):
        for member in order:
            state = street.book(street.slot(march(1), hour), {member: registers[member]}, **terms)
        assert state.entries == at_once.entries, order
    assert verify(street.path).fault is None


@any_tariffs
def test_nothing_is_shared_until_the_main_meter_is_read(tmp_path, own):
    street, (registers, terms) = Schemes(tmp_path), setting("connection", own)
    slot = street.slot(march(1))
    assert not any(entry.bought_wh for entry in street.book(slot, HOMES, **terms).entries.values())
    assert street.book(slot, MAIN).entries == street.book(slot + 3600, registers, **terms).entries
    street.book(slot, {"caio": (1200, 0)}, revision=1)
    assert verify(street.path).fault is None


@every_rule
@any_tariffs
def test_repricings_and_a_split_verify(tmp_path, rule, own):
    registers, terms = setting(rule, own)
    street = Schemes(tmp_path, nodeless=("caio",))
    slot, late = street.slot(march(1)), {"caio": registers.pop("caio")}
    state = street.book(slot, registers, awaited={"caio": 900}, **terms)
    for change in (
        {"buy": 1_100_000},
        {"local": 450_000},
        {"shares": {"bia": 10**6}},
        {"own": {"bia": (800_000, 0)}},
    ):
        state = street.ledger.reprice(slot, state.terms.rates._replace(**change))
    street.book(slot, late)
    state = street.ledger.take_split(slot, {"bia": 300, "caio": 200})
    assert (state.entries["bia"].bought_wh, state.entries["ana"].sold_wh + state.entries["bia"].sold_wh) == (
        300,
        500,
    )
    assert verify(street.path).fault is None


def resign(ledger, **changes):
    """Writes the last record again, as a coordinator with the key could."""
    last = ledger.head()
    rows = ledger.rows(last.record)
    with ledger.transaction():
        for table in ("records", *ROW_TABLES):
            ledger.db.execute(f"DELETE FROM {table} WHERE record = ?", [last.record])
        ledger.append(last.kind, last.slot, json.dumps(json.loads(last.body) | changes), rows)


@pytest.mark.parametrize(
    ("last", "changes", "fault"),
    [
        ("first", {}, None),
        ("first", {"shares": {"bia": 100_000}}, "its entries are not"),
        ("first", {"own": {"bia": [1_400_000, 100_000]}}, "its price is not"),
        ("first", {"scheme": "pooled"}, "its price is not"),
        ("first", {"awaited": {"caio": -9000}}, "its price is not"),
        ("first", {"awaited": {"caio": 9000, "bia": 0}}, "its price is not"),
        ("reading", {"price": 500_000}, "changes the terms"),
        ("reading", {"awaited": {"caio": 9000}}, "changes the terms"),
        ("reading", {"own": {}}, "changes the terms"),
        ("reading", {"peak_charge": 1}, "changes the terms"),
        ("reading", {"main_meter": "caio"}, "changes the terms"),
        ("reading", {"split": {"bia": 1}}, "changes the terms"),
        ("reading", {"reason": "split", "rounds": 3}, "changes the terms"),
        ("split", {"split": {"bia": 301}}, "its entries are not"),
        ("split", {"reason": None}, "changes the terms"),
        ("split", {"local": 1}, "changes the terms"),
    ],
)
def test_terms_that_were_altered_and_signed_again_are_found(tmp_path, last, changes, fault):
    street, (registers, terms) = Schemes(tmp_path, nodeless=("caio",)), setting("key", OWN)
    slot, late = street.slot(march(1)), {"caio": registers.pop("caio")}
    street.book(slot, registers, awaited={"caio": 9000}, **terms)
    if last == "reading":
        street.book(slot, late)
    elif last == "split":
        street.ledger.take_split(slot, {"bia": 300})
    resign(street.ledger, **changes)
    found = verify(street.path).fault
    assert found is None if fault is None else fault in found
