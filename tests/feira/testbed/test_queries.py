import json
from dataclasses import replace

import numpy as np
import pytest

import feira
from feira.files.market.queries import WORDINGS
from feira.testbed.report.page import render_comparison, render_report
from feira.web.language import get_language
from tests.parties import community_of, home

LOAD = np.random.default_rng(0).uniform(0.2, 0.9, 48)
SUN = 2 * np.maximum(np.sin((np.arange(48) % 24 - 6) / 12 * np.pi), 0)
STREET = [home("ana", LOAD, SUN), home("bia", 2 * LOAD)]


@pytest.mark.parametrize(
    ("member", "kinds"),
    [
        (home("x", LOAD / 5, 3 * SUN), []),
        (home("x", 0 * LOAD, 100 * SUN), []),
        (home("x", 60 * LOAD), []),
        (home("x", LOAD / 1000), ["apart_in_use"]),
        (home("x", LOAD * 1000), ["apart_in_use"]),
        (home("x", LOAD, np.roll(SUN, 10)), ["night"]),
        (home("x", 0 * LOAD, LOAD), ["night"]),
        (home("x", LOAD, LOAD * (np.arange(48) >= 24)), ["night", "mirror"]),
        (replace(home("x", LOAD / 1000), load_scale=1000), []),
        (replace(home("x", LOAD / 1000, LOAD), unusual=True), []),
    ],
)
def test_figures_that_no_home_has(member, kinds):
    found = community_of(*STREET, member).queries()
    assert [(query["member"], query["kind"]) for query in found] == [("x", kind) for kind in kinds]


def test_a_street_misread_alike_is_queried_too():
    street = community_of(home("a", LOAD / 1000), home("b", LOAD / 900))
    assert [query["kind"] for query in street.queries()] == ["little", "little"]


def test_measured_homes_are_not_queried(shared):
    for name, zone in (("ausgrid-2012", "Australia/Sydney"), ("citylearn-2022", "America/Los_Angeles")):
        files = sorted((shared / "data/homes" / name).glob("home-*.csv"))
        homes = [replace(home(f.stem), profile=feira.read_meter(f, default_timezone=zone)) for f in files]
        assert homes and community_of(*homes, timezone=zone).queries() == []


def test_queries_open_the_warnings_and_both_reports():
    result = feira.simulate(community_of(*STREET, home("<x>", LOAD / 1000)), days=1, yardsticks=False)
    assert result.summary["warnings"] == [query["text"] for query in result.summary["queries"]] != []
    for page in (render_report(result, "pt-BR"), render_comparison({"one": result}, "pt-BR")):
        assert "&lt;x&gt; consome 0,01" in page.partition('id="queries"')[2].partition("</div>")[0]
    assert set(WORDINGS.values()) <= get_language("pt-BR").translations.keys()


def test_the_terminal_shows_them_before_the_run_and_under_its_result(tmp_path, run_feira):
    (tmp_path / "street").mkdir()
    for name, scale in (("ana", 1), ("bia", 0.001)):
        rows = [f"2025-06-01 {hour:02}:00,{kwh * scale:.6f}" for hour, kwh in enumerate(LOAD[:24])]
        (tmp_path / f"street/{name}.csv").write_text("\n".join(["time,import_kwh", *rows]))
    flags = "--buy 0.3 --sell 0.1 --timezone Europe/Lisbon --broker memory --no-yardsticks"
    done = run_feira("simulate", "street", *flags.split(), cwd=tmp_path)
    (query,) = json.loads((tmp_path / "out/summary.json").read_text())["queries"]
    assert (done.stderr.count(query["text"]), done.stdout.count(query["text"]), query["member"]) == (
        1,
        1,
        "bia",
    )
    done = run_feira(
        "compare", "out/community.toml", "--mechanism", "auction", "--no-yardsticks", cwd=tmp_path
    )
    assert (done.stderr.count(query["text"]), done.stdout.count(query["text"])) == (1, 1)
