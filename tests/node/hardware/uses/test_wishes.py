from datetime import datetime
from zoneinfo import ZoneInfo

import pytest

from node.hardware.uses.wishes import HELPERS, REMEDY, ChargingSettings, Wishes
from node.hardware.wiring.home_assistant import connect
from node.hardware.wiring.settings import HomeAssistantSettings
from protocol.errors import InputError
from tests.node.hardware.stand_ins import HomeAssistantStandIn, SetClock, causes, make_home, running, until

ZONE = ZoneInfo("Europe/Amsterdam")
ENERGY, READY_BY, BUTTON = HELPERS
WEEKLY = {"energy_kwh": 12, "ready_by": "07:00"}


def at(text, zone=ZONE):
    return datetime.fromisoformat(f"2026-{text}").replace(tzinfo=zone).timestamp()


PLUG_IN = at("06-01 18:00")  # A Monday.


@pytest.fixture
def assistant():
    with HomeAssistantStandIn() as stand_in:
        stand_in.set(ENERGY, 30.0)
        stand_in.set(BUTTON, "unknown")
        ready_by(stand_in, "06-02 05:00")
        yield stand_in


def ready_by(assistant, text, zone=ZONE):
    assistant.set(READY_BY, f"2026-{text}:00", timestamp=at(text, zone))


async def heard(assistant, **weekly):
    wishes = Wishes(ChargingSettings(home_assistant=True, **weekly), ZONE)
    assert wishes.of(PLUG_IN, PLUG_IN) is None
    async with connect(HomeAssistantSettings(**assistant.table)) as client:
        await wishes.ask(client, PLUG_IN)
    return wishes


@pytest.mark.parametrize(
    ("times", "plug_in", "by"),
    [
        ("7:00", "06-01 18:00", "06-02 07:00"),
        ("07:00", "06-01 06:59", "06-01 07:00"),
        ({"mon": "07:00", "sat": "10:30"}, "06-01 18:00", "06-06 10:30"),
        ({"mon": "07:00"}, "06-01 07:00", "06-08 07:00"),
        ("07:00", "03-28 18:00", "03-29 07:00"),  # The night is an hour short.
    ],
)
def test_the_weekly_default_is_the_next_time_after_the_plug_in(times, plug_in, by):
    wishes = Wishes(ChargingSettings(energy_kwh=12, ready_by=times), ZONE)
    assert wishes.of(at(plug_in), at(by) + 3600) == (12, at(by))


async def test_a_time_in_home_assistant_counts_for_a_stay_that_began_before_it(assistant):
    assert (await heard(assistant, **WEEKLY)).of(PLUG_IN, PLUG_IN) == (30, at("06-02 05:00"))
    ready_by(assistant, "06-01 05:00")
    assert (await heard(assistant, **WEEKLY)).of(PLUG_IN, PLUG_IN) == (12, at("06-02 07:00"))
    assert (await heard(assistant)).of(PLUG_IN, PLUG_IN) is None


async def test_no_energy_is_the_usual_energy(assistant):
    assistant.set(ENERGY, 0.0)
    assert (await heard(assistant, **WEEKLY)).of(PLUG_IN, PLUG_IN) == (12, at("06-02 05:00"))
    assert (await heard(assistant)).of(PLUG_IN, PLUG_IN) is None


@pytest.mark.parametrize("zone", ["UTC", "Asia/Tokyo"])
@pytest.mark.parametrize("text", ["06-02 05:00", "06-01 19:00"])
async def test_of_two_time_zones_the_earlier_counts(assistant, zone, text):
    ready_by(assistant, text, ZoneInfo(zone))
    need = (await heard(assistant, **WEEKLY)).of(PLUG_IN, PLUG_IN)
    assert need == (30, min(at(text), at(text, ZoneInfo(zone))))


@pytest.mark.parametrize(("pressed", "counts"), [("16:00", True), ("15:50", True), ("15:40", False)])
async def test_charge_now_counts_for_this_stay_or_one_that_begins_soon(assistant, pressed, counts):
    assistant.set(BUTTON, f"2026-06-01T{pressed}:00.123456+00:00")
    assert ((await heard(assistant, **WEEKLY)).of(PLUG_IN, PLUG_IN) is None) == counts


async def test_when_home_assistant_stays_unheard_the_car_charges_at_once(assistant):
    wishes = await heard(assistant, **WEEKLY)
    assert wishes.of(PLUG_IN, PLUG_IN + 240)
    assert wishes.of(PLUG_IN, PLUG_IN + 360) is None


@pytest.mark.parametrize(("state", "said"), [("unavailable", f"has no {ENERGY}"), ("much", "cannot be read")])
async def test_a_node_listens_and_names_a_helper_that_fails(assistant, state, said):
    tables = {
        "meter": {"kind": "home-assistant", "power": "sensor.grid"},
        "charging": {"home_assistant": True},
        "home_assistant": assistant.table,
    }
    with pytest.raises(InputError, match="there is no car"):
        make_home(tables)
    clock = SetClock(PLUG_IN)
    async with running(make_home(tables, clock, {"car": {"power_kw": 11}})) as home:
        await until(lambda: home.wishes.of(PLUG_IN, PLUG_IN))
        assistant.set(ENERGY, state)
        await until(lambda: said in causes(home, clock) and REMEDY in causes(home, clock))
