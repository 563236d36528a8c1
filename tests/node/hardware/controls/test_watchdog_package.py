"""The names by which a node and the Home Assistant package find each other."""

import re
from pathlib import Path

from node.hardware.controls.base import Command
from node.hardware.controls.home_assistant import ANSWERING_SCRIPT, SCRIPT, WATCHDOG
from node.hardware.settings import Controls
from node.hardware.uses.wishes import HELPERS
from node.hardware.wiring.home_assistant import REPORTED_SCRIPT

FOLDER = Path(__file__).parents[4] / "deploy/home-assistant"
PACKAGE = (FOLDER / "feira.yaml").read_text()


def test_the_package_has_the_script_and_automation_that_the_node_looks_for():
    for script in (SCRIPT, ANSWERING_SCRIPT, REPORTED_SCRIPT):
        assert f"\n  {script}:\n" in PACKAGE
    alias = re.search(r"\nautomation:\n.*\n +alias: (.*)", PACKAGE)[1]
    assert f"automation.{alias.replace(' ', '_')}" == WATCHDOG


def test_the_package_guards_every_device_and_reads_every_field():
    guarded = re.findall(r"feira_(\w+):", re.search(r"\ntimer: &devices\n((?:  .*\n)+)", PACKAGE)[1])
    assert sorted(guarded) == sorted(Controls.model_fields)
    templates = " ".join(re.findall(r"{{.*?}}", PACKAGE))
    for field in Command("battery", 1.0, 0, 60).fields():
        assert re.search(rf"\b{field}\b", templates), field


def test_the_package_has_the_helpers_that_the_node_reads():
    text = (FOLDER / "feira_charging.yaml").read_text()
    for entity in HELPERS:
        assert "\n{}:\n  {}:\n".format(*entity.split(".")) in text
