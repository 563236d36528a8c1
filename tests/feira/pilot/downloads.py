"""A community without nodes, run through the command line within this process."""

import json
import shlex
from datetime import datetime, timedelta

import pytest
from typer.testing import CliRunner

from coordinator.ledger import Books, verify
from feira.cli import build_app
from protocol.errors import InputError

APP = build_app(["init", "enroll", "ledger", "bill"])
SKIPPED = datetime.fromisoformat("2026-03-29 02:00")  # The clocks go forward.
HOMES = {"ana": (0.2, 0), "ben": (2, 0), "school": (0, 2)}  # In kWh, from 10:00 to 14:00.


def feira(command):
    result = CliRunner().invoke(APP, [*shlex.split(command), "--json"], catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return json.loads(result.stdout)


def refused(command, match):
    with pytest.raises(InputError, match=match):
        feira(command)


def write_meter(path, taken, given, first="2026-03-01", days=2):
    hours = (datetime.fromisoformat(first) + timedelta(hours=hour) for hour in range(24 * days))
    rows = (f"{at},{taken},{given}" if 10 <= at.hour < 14 else f"{at},0.1,0" for at in hours if at != SKIPPED)
    path.parent.mkdir(exist_ok=True)
    path.write_text("\n".join(["start,import_kwh,export_kwh", *rows]))


class Street:
    """In the working directory."""

    def __init__(self, path, options="", shares=None):
        self.path, self.ledger, self.files = path, path / "street/ledger.db", path / "downloads"
        feira(f"init street --timezone Europe/Vienna --buy 0.3 --sell 0.1 --slot-minutes 60 {options}")
        for member, kwh in HOMES.items():
            feira(f"enroll {member} --dir street --no-node --since 2026-03-01")
            write_meter(self.files / f"{member}.csv", *kwh)
        for member, share in (shares or {}).items():
            self.add(f'[[member]]\nid = "{member}"\nshare = {share}')

    def edit(self, old, new):
        file = self.path / "street/community.toml"
        assert old in file.read_text()
        file.write_text(file.read_text().replace(old, new, 1))

    def add(self, text):
        with (self.path / "street/community.toml").open("a") as file:
            file.write(f"\n{text}\n")

    def take(self, options=""):
        return feira(f"ledger import street/ledger.db downloads {options}")

    def totals(self):
        audit = verify(self.ledger)
        assert audit.ok, audit.fault
        with Books(self.ledger) as books:
            return books.totals()

    def records(self):
        with Books(self.ledger) as books:
            return books.head().record
