import re
from pathlib import Path

import pytest

from coordinator.settlement.slot import settle
from coordinator.settlement.terms import Terms
from protocol.evidence import Reading

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]


def prose(page):
    return re.sub(r"```.*?```", "", page.read_text(encoding="utf-8"), flags=re.S)


def anchors(page):
    return {
        re.sub(r"[^\w\- ]", "", title.lower()).replace(" ", "-")
        for title in re.findall(r"^#+ (.+)", prose(page), re.M)
    }


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    broken = []
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#\s]*)#?([^)\s]*)\)", prose(page)):
        path = page.parent / target if target else page
        if not path.exists() or (anchor and anchor not in anchors(path)):
            broken.append(f"{target}#{anchor}")
    assert broken == []


def test_the_readme_leads_to_every_page():
    assert [page.name for page in PAGES[1:] if f"{page.name})" not in prose(PAGES[0])] == []


def test_the_example_of_the_api_runs(tmp_path, monkeypatch, capsys):
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    monkeypatch.chdir(tmp_path)
    exec(re.search(r"```python\n(.*?)```", (ROOT / "docs/api.md").read_text(encoding="utf-8"), re.S)[1], {})
    assert float(capsys.readouterr().out.split()[0]) > 0.8
    assert (tmp_path / "notebook-run/report.html").exists()


def test_the_slot_settled_by_hand_is_right():
    table = re.findall(r"^\| (ana|bia|caio) \|(.*)\|$", prose(ROOT / "docs/glossary.md"), re.M)
    rows = {name: [float(cell) for cell in cells.split("|")] for name, cells in table}
    readings = [
        Reading(member=name, slot=0, import_wh=int(row[0] * 1000), export_wh=int(row[1] * 1000))
        for name, row in rows.items()
    ]
    terms = Terms(
        rule="delivered", local_price="marginal", buy=300_000, sell=100_000, fee=20_000, negotiated=200_000
    )
    entries = settle(terms, readings, []).entries
    assert len(entries) == 3
    for name, e in entries.items():
        money = [micro / 1e6 for micro in (e.local, e.fee, e.utility, e.amount, e.utility_only)]
        assert rows[name][2:] == [(e.bought_wh - e.sold_wh) / 1000, *money]
