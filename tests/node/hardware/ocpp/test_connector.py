import pytest

from node.hardware.ocpp.connector import CURRENT, POWER, Connector
from node.hardware.ocpp.profiles import stamp
from tests.node.hardware.stand_ins import START


@pytest.fixture
def connector():
    connector = Connector()
    connector.note_status("Charging", "NoError", START)
    return connector


def tell(connector, *values, at=START, now=None):
    connector.note_samples([{"timestamp": stamp(at), "sampled_value": values}], 7, now or at)
    return connector.power and connector.power.value


def power(value, **keys):
    return {"measurand": POWER, "value": str(value), **keys}


@pytest.mark.parametrize(
    ("values", "kw"),
    [
        ([power(3600)], 3.6),
        ([power(3.6, unit="kW")], 3.6),
        ([power(1200, phase=phase) for phase in ("L1", "L2-N", "L3", "N")], 3.6),
        ([power(1200, phase="L1"), power(3600)], 3.6),
        ([power("nan"), power("3045abcd"), power(1, unit="kvar")], None),
    ],
)
def test_power_is_read_in_any_form(connector, values, kw):
    assert tell(connector, *values) == pytest.approx(kw)


@pytest.mark.parametrize(("unit", "step"), [({}, 50), ({"unit": "kWh"}, 0.05)])
def test_a_register_alone_gives_the_power(connector, unit, step):
    def register(steps, seconds):
        return tell(connector, {"value": str(steps * step), **unit}, at=START + seconds)

    assert register(100, 0) is None
    assert register(101, 30) == pytest.approx(6)
    assert register(0, 60) == pytest.approx(6)  # It was reset.
    assert register(2, 90) == pytest.approx(12)


def test_a_register_does_not_overrule_a_power(connector):
    tell(connector, power(3600))
    assert [tell(connector, {"value": "5"}, at=START + seconds) for seconds in (10, 40)] == [3.6, 3.6]


def test_samples_from_the_queue_are_not_the_present(connector):
    for step in range(20):
        assert tell(connector, power(11000), at=START - 3600 + 30 * step, now=START + step) is None
    assert (connector.transaction, connector.ahead_seconds) == (None, 0)


def test_a_wrong_clock_is_known_by_its_pace_until_it_is_set(connector):
    assert tell(connector, power(1000), at=START - 3600, now=START) is None
    assert tell(connector, power(2000), at=START - 3570, now=START + 30) == 2
    assert connector.ahead_seconds == -3600
    assert tell(connector, power(3000), at=START + 60) == 3
    assert connector.ahead_seconds == 0


def test_the_phases_are_those_of_this_car(connector):
    currents = {"L1": "16", "L2": "0.1", "L3": "0"}
    tell(connector, *({"measurand": CURRENT, "phase": line, "value": a} for line, a in currents.items()))
    assert connector.phases == 1
    connector.note_status("Finishing", "NoError", START)
    assert (connector.phases, connector.plugged) == (None, False)


def test_a_charge_is_seen_without_a_status():
    connector = Connector()
    assert tell(connector, power(3600)) == 3.6
    assert (connector.plugged, connector.transaction) == (True, 7)
