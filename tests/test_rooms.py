"""The layout that docs/architecture.md describes. import-linter holds the order of the rooms."""

import ast
from collections import Counter, defaultdict
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
FILES = [
    path.relative_to(ROOT)
    for room in ("protocol", "broker", "node", "coordinator", "feira")
    for path in (ROOT / room).rglob("*.py")
]
MODULES = {".".join(path.with_suffix("").parts).removesuffix(".__init__"): path for path in FILES}


def imported_by(path):
    """Wherever they stand: within a function, or only for type checking."""
    for node in ast.walk(ast.parse((ROOT / path).read_text(encoding="utf-8"))):
        for alias in node.names if isinstance(node, ast.Import | ast.ImportFrom) else ():
            module = getattr(node, "module", alias.name)
            if found := MODULES.get(f"{module}.{alias.name}") or MODULES.get(module):
                yield found


@pytest.mark.parametrize("place", [lambda path: path, lambda path: path.parent], ids=["files", "folders"])
def test_no_import_goes_in_a_circle(place):
    graph = defaultdict(set)
    for path in FILES:
        graph[place(path)] |= set(map(place, imported_by(path))) - {place(path)}
    assert set(TopologicalSorter(graph).static_order()) == set(map(place, FILES))


def test_no_folder_is_a_heap():
    sizes = Counter(path.parent for path in FILES if path.parent.name != "cli")
    assert [folder for folder, size in sizes.items() if size > 20] == []
