"""Made-up files in real layouts, each of which was once misread or refused."""

import json
from datetime import datetime

import pytest
from typer.testing import CliRunner

from feira.cli import build_app
from protocol.errors import InputError


def test_each_case_is_right_with_only_its_options(shared):
    folder, app = shared / "cases/files", build_app(["meter", "prices"])
    cases = json.loads((folder / "expected.json").read_text(encoding="utf-8"))
    assert len(cases) >= 15
    for name, case in cases.items():
        kind = "prices" if "first_buy" in case else "meter"
        done = CliRunner().invoke(app, [kind, "inspect", str(folder / name), *case["options"], "--json"])
        if case.get("refused"):
            assert isinstance(done.exception, InputError) and "--unit MWh" in str(done.exception), name
            continue
        found = json.loads(done.stdout)
        for key in case.keys() - {"fault", "options", "layout_seen_in"}:
            if key in ("start", "end"):
                assert datetime.fromisoformat(found[key]) == datetime.fromisoformat(case[key]), name
            else:
                assert found[key] == pytest.approx(case[key]), (name, key)
