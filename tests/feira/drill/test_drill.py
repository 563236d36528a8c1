"""The drill's parts. CI runs the drill itself as a command."""

from collections import Counter

import pytest

from feira.drill.faults import KINDS, plan
from feira.drill.houses import Battery
from feira.drill.verdict import Verdict
from tests.coordinator.ledger.street import Street, march


@pytest.mark.parametrize("seed", range(5))
def test_a_plan_is_seeded_and_has_every_kind_and_mechanism(seed):
    assert {fault.kind for fault in plan(len(KINDS), seed)} == set(KINDS)
    faults = plan(100, seed)
    assert len(faults) == 100 and faults == plan(100, seed) != plan(100, seed + 1)
    assert min(Counter(fault.mechanism for fault in faults).values()) >= 32
    assert all(fault.mechanism in fault.kind.mechanisms for fault in faults)


@pytest.mark.parametrize(
    ("counted", "lost", "doubled"),
    [
        ({"ana": (0, 1000), "bia": (2000, 0)}, 0, 0),
        ({"ana": (0, 1001), "bia": (1999, 0)}, 1, 1),
        ({"ana": (1000, 0), "bia": (2000, 0), "caio": (5, 0)}, 1005, 1000),
    ],
)
def test_the_verdict_sees_a_single_wh(tmp_path, counted, lost, doubled):
    street, verdict = Street(tmp_path), Verdict(0)
    street.settle(street.slot(march(1)))
    verdict.compare(street.path, counted)
    verdict.audit(street.path, street.signer.public_key, [])
    assert (verdict.lost_wh, verdict.doubled_wh, verdict.ledger_ok) == (lost, doubled, True)
    assert verdict.ok == (not lost)

    verdict.audit(street.path, street.keys["ana"].public_key, [])
    assert not verdict.ledger_ok and not verdict.ok


@pytest.mark.parametrize(("error", "mispriced", "problems"), [(0, 0, 0), (1, 1e-6, 0), (-1_500_000, 1.5, 1)])
def test_the_verdict_sees_a_millionth_of_money(tmp_path, error, mispriced, problems):
    street, verdict = Street(tmp_path), Verdict(0, ledger_ok=True)
    street.settle(street.slot(march(1)))
    verdict.compare_money(street.path, {"ana": -200_000, "bia": 2_000_000 + error})
    assert (verdict.mispriced, len(verdict.problems), verdict.ok) == (mispriced, problems, not error)


def test_the_stand_in_battery_has_a_watchdog_and_reports_offences():
    battery = Battery()
    battery.command({"mode": "setpoint", "power_w": 2000, "valid_seconds": 100}, 0)
    battery.run(1.0, 99, 0.01)
    assert battery.power_kw == 2.0
    battery.run(1.0, 100, 0.01)
    assert (battery.power_kw, battery.watchdog_trips, battery.offence) == (-1.0, 1, None)
    for fields in ({"power_w": 100}, {"power_w": -3001, "valid_seconds": 10}):
        battery = Battery()
        battery.command({"mode": "setpoint", **fields}, 0)
        assert battery.offence
