import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests.conftest import missing

DEPLOY = Path(__file__).parents[2] / "deploy"
UNITS = ["feira-broker", "feira-coordinator", "feira-node"]


@pytest.fixture
def analyze(tmp_path):
    program = shutil.which("systemd-analyze") or missing("systemd", "systemd-analyze is not installed")
    for unit in UNITS:
        # It insists that the program exists.
        text = (
            (DEPLOY / f"systemd/{unit}.service").read_text().replace("/opt/feira/bin/feira", sys.executable)
        )
        (tmp_path / f"{unit}.service").write_text(text)

    def run(unit, *arguments):
        command = [program, *arguments, str(tmp_path / f"{unit}.service")]
        return subprocess.run(command, capture_output=True, text=True, timeout=120)

    return run


@pytest.mark.parametrize("unit", UNITS)
def test_a_unit_is_valid_and_hardened(analyze, unit):
    verified = analyze(unit, "verify")
    # An unknown key is only a warning.
    assert verified.returncode == 0 and "feira-" not in verified.stderr, verified.stderr
    rated = analyze(unit, "security", "--offline=true", "--threshold=25")
    assert rated.returncode == 0, rated.stdout + rated.stderr


def test_the_install_script_asks_for_a_role_and_names_units_that_exist():
    result = subprocess.run([DEPLOY / "install.sh"], capture_output=True, text=True, timeout=60)
    assert result.returncode == 2 and "node, or coordinator" in result.stderr
    named = set(re.findall(r"feira-\w+", (DEPLOY / "install.sh").read_text()))
    assert named == {path.stem for path in (DEPLOY / "systemd").iterdir()} == set(UNITS)
