import pytest

from benchmarks.__main__ import LONG, PAGE, USUAL, with_table


def test_a_table_is_rewritten_and_nothing_else():
    page = "Before\n<!-- a -->\nold\n<!-- /a -->\nBetween\n<!-- b -->\nkept\n<!-- /b -->\n"
    once = with_table(page, "a", r"| new \1 |")
    assert once == page.replace("old\n", "\n| new \\1 |\n\n")
    assert with_table(once, "a", r"| new \1 |") == once
    with pytest.raises(SystemExit, match="lacks the markers"):
        with_table(page, "c", "| new |")


@pytest.mark.parametrize("name", USUAL | LONG)
def test_each_benchmark_has_a_module_and_a_place_in_the_page(name):
    assert (PAGE.parents[1] / "benchmarks" / f"{name}.py").exists()
    assert "| new |" in with_table(PAGE.read_text(encoding="utf-8"), name, "| new |")
