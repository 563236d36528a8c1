"""The names by which a node and the Home Assistant package find each other."""

import re
from pathlib import Path

from node.hardware.controls.base import Command
from node.hardware.controls.home_assistant import SCRIPT, WATCHDOG
from node.hardware.settings import Controls

PACKAGE = (Path(__file__).parents[4] / "deploy/home-assistant/feira.yaml").read_text()


def test_the_package_has_the_script_and_automation_that_the_node_looks_for():
    assert f"\n  {SCRIPT}:\n" in PACKAGE
    alias = re.search(r"\nautomation:\n.*\n +alias: (.*)", PACKAGE)[1]
    assert f"automation.{alias.replace(' ', '_')}" == WATCHDOG


def test_the_package_guards_every_device_and_reads_every_field():
    guarded = re.search(r"for_each: \[(.*)\]", PACKAGE)[1].split(", ")
    assert sorted(guarded) == sorted(Controls.model_fields)
    templates = " ".join(re.findall(r"{{.*?}}", PACKAGE))
    for field in Command("battery", 1.0, 0, 60).fields():
        assert re.search(rf"\b{field}\b", templates), field
