"""The measured homes as communities. The data lie outside the project, in ../shared/data/homes."""

import sys
from functools import cache
from pathlib import Path

from feira.files.meter import read_meter
from feira.testbed.community import Community, Member
from node.devices import Battery
from node.trading.preferences import Preferences
from protocol.charter import Rules
from protocol.tariff import Tariff, TariffPeriod

FOLDER = Path(__file__).resolve().parents[2] / "shared" / "data" / "homes"
ZONES = {"citylearn-2022": "America/Los_Angeles", "ausgrid-2012": "Australia/Sydney"}
TARIFFS = {
    "flat": Tariff(buy=0.30, sell=0.08),
    "time of use": Tariff(buy=0.22, sell=0.06, periods=(TariffPeriod(start="16:00", end="21:00", buy=0.54),)),
}
BATTERY = Battery(capacity_kwh=10, power_kw=5, efficiency=0.9, wear_per_kwh=0.03)


@cache
def minute_street(local_fee: float = 0.0) -> Community:
    """Six homes measured by the minute. The first three have a battery."""
    battery = Battery(capacity_kwh=7, power_kw=3.6, efficiency=0.9, wear_per_kwh=0.02)
    members = tuple(
        Member(file.stem, Preferences(battery=battery if index < 3 else None), read_meter(file))
        for index, file in enumerate(_files("minute-street"))
    )
    tariff = Tariff(buy=0.28, sell=0.08, local_fee=local_fee)
    rules = Rules(
        name="minute-street", timezone="Europe/London", currency="GBP", slot_minutes=30, tariff=tariff
    )
    return Community(rules, members)


def _files(homes: str) -> list[Path]:
    files = sorted((FOLDER / homes).glob("home-*.csv"))
    if not files:
        sys.exit(f"The measured homes are not in {FOLDER / homes}.")
    return files


@cache
def measured(homes: str, tariff: str) -> Community:
    """In turn: solar and a battery, solar alone, neither."""
    members = tuple(
        Member(
            file.stem,
            Preferences(battery=BATTERY if index % 3 == 0 else None),
            read_meter(file),
            pv_scale=float(index % 3 != 2),
        )
        for index, file in enumerate(_files(homes))
    )
    return Community(
        Rules(name=homes, timezone=ZONES[homes], currency="USD", tariff=TARIFFS[tariff]), members
    )
