"""Runs the commands of docs/pilot.md. A home's commands get only what the plain install has."""

import os
import re
import shlex
import signal
import socket
import subprocess
import sys
import threading
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import pytest

from feira.cli import EXTRA
from tests.feira.pilot.live import spare_port
from tests.node.hardware.stand_ins import telegram

pytestmark = pytest.mark.usefixtures("mosquitto_path")

ROOT = Path(__file__).parents[3]
BLOCKS = re.findall(r"```sh\n(.*?)```", (ROOT / "docs/pilot.md").read_text(), re.DOTALL)

NOT_ON_A_NODE = EXTRA - {"jinja2"}  # osqp brings that along.
FEIRA = f"""#!{sys.executable}
import sys
if sys.argv[1] in ("join", "node") or sys.argv[1] == "doctor" and sys.argv[2].endswith("node"):
    sys.modules.update(dict.fromkeys({sorted(NOT_ON_A_NODE)}))  # Importing one of these now fails.
from feira.cli import main
main()
"""
# Where the manual waits for a while, we wait for the thing itself.
PRELUDE = """set -e
listening() { until (: </dev/tcp/127.0.0.1/$1) 2>/dev/null; do sleep 0.2; done; }
billable() { until feira bill "$1" --json 2>/dev/null | grep -Eq "$2"; do sleep 2; done; }
"""


def replaced(script, changes):
    for old, new in changes.items():
        assert old in script, f"the manual no longer has {old!r}"
        script = script.replace(old, new)
    return script


def run(script, folder):
    (folder / "bin").mkdir()
    (folder / "bin/feira").write_text(FEIRA)
    (folder / "bin/feira").chmod(0o755)
    environment = os.environ | {"PATH": f"{folder / 'bin'}:{os.environ['PATH']}", "PYTHONPATH": str(ROOT)}
    command = ["bash", "-c", PRELUDE + script + "\nfor job in $(jobs -p); do wait $job; done"]
    with (folder / "output").open("w") as output:
        shell = subprocess.Popen(
            command, cwd=folder, env=environment, stdout=output, stderr=output, start_new_session=True
        )
    try:
        with suppress(subprocess.TimeoutExpired):
            shell.wait(300)
    finally:
        with suppress(ProcessLookupError):
            os.killpg(shell.pid, signal.SIGKILL)
    text = (folder / "output").read_text()
    assert shell.returncode == 0 and "Traceback" not in text, text
    return text


@contextmanager
def p1_gateway():
    """A meter on TCP whose import register rises by 1 Wh with each telegram."""
    began = time.monotonic()

    def talk(connection):
        with connection, suppress(OSError):
            while True:
                count = int((time.monotonic() - began) * 20)
                connection.sendall(telegram(imported=100 + count / 1000, power_kw=0.12))
                time.sleep(0.05)

    def accept():
        with suppress(OSError):
            while True:
                threading.Thread(target=talk, args=[server.accept()[0]], daemon=True).start()

    with socket.create_server(("127.0.0.1", 0)) as server:
        threading.Thread(target=accept, daemon=True).start()
        yield f"tcp://127.0.0.1:{server.getsockname()[1]}"
        with suppress(OSError):
            server.shutdown(socket.SHUT_RDWR)


def unit_command(name):
    unit = (ROOT / f"deploy/systemd/{name}.service").read_text()
    return re.search(r"^ExecStart=/opt/feira/bin/(.*)", unit, re.MULTILINE)[1] + " &\n"


def test_the_rehearsal(tmp_path):
    port = spare_port()
    changes = {
        "--speed": f"--port {port} --dashboard-port {spare_port()} --speed",
        "sleep 5": f"listening {port}",
        "sleep 30": """billable street/ledger.db '"payer": "flat"'""",
    }
    output = run(replaced(BLOCKS[0], changes), tmp_path)
    assert "SHADOW BILL" in output and re.search(r"flat +roof +\d", output)


def test_from_an_empty_machine_to_the_first_bill(tmp_path):
    port, ledger = spare_port(), "/var/lib/feira/community/ledger.db"
    with p1_gateway() as meter:
        changes = {
            "sudo deploy/install.sh coordinator": "mkdir -p /var/lib/feira/community",
            "sudo deploy/install.sh node": "mkdir -p /var/lib/feira/node",
            "sudo -u feira ": "",
            "--host feira.example.org": f"--host localhost --port {port} --speed 600 "
            f"--dashboard-port {spare_port()}",
            "sudo systemctl start feira-broker feira-coordinator": unit_command("feira-broker")
            + unit_command("feira-coordinator")
            + f"listening {port}",
            "--connection-kw 17": "--connection-kw 17 | tee printed",
            "INVITATION": "$(grep -o 'feira1-.*' printed)",
            "/dev/ttyUSB0": meter,
            "sudo systemctl start feira-node": unit_command("feira-node")
            + f"""billable {ledger} '"import_kwh": 0\\.0*[1-9]'""",
            # The stand-in's clock is wrong, and a busy machine's may seem so.
            "feira doctor /var/lib/feira/node": "feira doctor /var/lib/feira/node || true",
            "feira doctor /var/lib/feira/community": "feira doctor /var/lib/feira/community || true",
            "/var/lib/feira": shlex.quote(str(tmp_path / "with space")),
        }
        output = run(replaced("".join(BLOCKS[1:]), changes) + "kill $(jobs -p)", tmp_path)
    assert set(re.findall(r"^FAULT +(\w+)", output, re.MULTILINE)) <= {"clock"}
    assert re.search(r"meter +importing 0.120 kW", output) and "member home-01" in output
    assert "/member?token=" in output and "SHADOW BILL" in output
    assert "home-01" in (tmp_path / "with space/bills/members/statement-home-01.html").read_text()
    assert (tmp_path / "with space/backups/first.db").is_file()
