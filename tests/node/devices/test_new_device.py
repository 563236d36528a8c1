"""A device is one file and one registration. This adds one to a copy of the source."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[3]

KILN = """
from node.devices.simple import SimpleDevice

class Kiln(SimpleDevice):
    name, column, consumes, may_read = "kiln", "kiln_kwh", True, frozenset({"power"})

    max_kw: float
    value: float

    @property
    def worth(self):
        return self.value

    @property
    def steepness(self):
        return 0.0

    def reach(self, outlook):
        return 0 * outlook.hours, self.max_kw * outlook.hours

    def setpoint(self, energy, outlook):
        return energy / float(outlook.hours[0])

    def run(self, setpoint, interval):
        return min(max(setpoint or 0.0, 0.0), self.max_kw) * interval.hours

    def within_limits(self, asked_kw, seconds, present):
        return min(max(asked_kw, 0.0), self.max_kw)

    def implausible(self, power_kw):
        return "no kiln is that large" if power_kw > 10 * self.max_kw else None
"""

# A kWh is worth 0.2 to the kiln: less than the utility charges, and more than it pays the neighbour.
SIMULATE = """
import json, sys, feira
from tests.parties import community_of, home

potter = home("potter", [0] * 4, kiln={"max_kw": 2, "value": 0.2})
street = community_of(potter, home("roof", [0] * 4, [3, 3, 0, 0]))
result = getattr(feira, sys.argv[1])(street, mechanism=sys.argv[2])
print(json.dumps(result.summary | {"fired": result.slots.query("member == 'potter'")["kiln_kwh"].tolist()}))
"""

STEER = """
import asyncio, json
from node.hardware.meters.base import Sample
from tests.node.hardware.stand_ins import *

async def main():
    with HomeAssistantStandIn() as house:
        house.set("automation.feira_watchdog", "on")
        house.set("sensor.kiln", 500, "W")
        control = {"kind": "home-assistant", "power": "sensor.kiln", "enabled": True, "watchdog": True}
        meter = {"kind": "home-assistant", "power": "sensor.grid"}
        tables = {"meter": meter, "control": {"kiln": control}, "home_assistant": house.table}
        clock = SetClock()
        async with running(make_home(tables, clock, {"kiln": {"max_kw": 2, "value": 0.2}})) as home:
            home.take_grid(Sample(START, 1.5))
            await until(lambda: home.present(START).controlled)
            load_kw = home.present(START).load_kw
            home.steer({"kiln": 5.0}, START, START + 60)
            command = await until(lambda: next((call for call in house.calls if call["power_w"]), None))
            house.set("sensor.kiln", 500, "kW")
            await until(lambda: home.present(START) and "no kiln is that large" in causes(home, clock))
            print(json.dumps([load_kw, command["device"], command["power_w"]]))

asyncio.run(main())
"""


@pytest.fixture(scope="module")
def run_with_kiln(tmp_path_factory):
    copy = tmp_path_factory.mktemp("source")
    shutil.copytree(ROOT / "node", copy / "node")
    (copy / "node/devices/kiln.py").write_text(KILN)
    registry, last = copy / "node/devices/__init__.py", "    elastic: Elastic | None = None\n"
    text = registry.read_text().replace(last, f"{last}    kiln: Kiln | None = None\n")
    registry.write_text(f"from node.devices.kiln import Kiln\n{text}")

    def run(*arguments):
        environment = os.environ | {"PYTHONPATH": f"{copy}{os.pathsep}{ROOT}"}
        done = subprocess.run(
            [sys.executable, "-c", *arguments], cwd=copy, env=environment, capture_output=True, text=True
        )
        assert done.returncode == 0, done.stderr
        return json.loads(done.stdout)

    return run


@pytest.mark.parametrize("how", ["simulate community", "simulate p2p", "clear central"])
def test_it_is_planned_simulated_and_scored(run_with_kiln, how):
    summary = run_with_kiln(SIMULATE, *how.split())
    assert summary["fired"] == pytest.approx([2, 2, 0, 0], abs=0.02)
    assert summary["energy"]["served_kwh"] == pytest.approx(4, abs=0.04)
    assert (summary["cost"]["alone"], summary["cost"]["best"]) == pytest.approx((-0.6, -1.0), abs=1e-4)
    assert summary["captured"] == pytest.approx(1, abs=0.02)


def test_a_real_one_is_read_checked_and_steered_within_its_limits(run_with_kiln):
    assert run_with_kiln(STEER) == [1.0, "kiln", 2000]
