"""How commands talk to people and to programs: JSON, tables, warnings and progress."""

import json
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Annotated, Any

import typer

JsonFlag = Annotated[bool, typer.Option("--json", help="Print one JSON object and nothing else.")]


def print_json(value: dict[str, Any]) -> None:
    print(json.dumps(value, allow_nan=False))


def warn(message: str) -> None:
    print(f"warning: {message}", file=sys.stderr)


class Warnings(list[str]):
    """Each is printed as it comes, since an error may follow that refers to it."""

    def add(self, message: str) -> None:
        self.append(message)
        warn(message)


def print_table(
    header: Sequence[str], rows: Iterable[Sequence[str]], *, title: str | None = None, text_columns: int = 1
) -> None:
    """The first `text_columns` align left and the rest right. Cells are never read as markup."""
    from rich import box
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    cells = [list(row) for row in rows]
    table = Table(
        title=Text(title) if title else None,
        title_justify="left",
        box=box.SIMPLE_HEAD,
        pad_edge=False,
        collapse_padding=True,
    )
    for index, name in enumerate(header):
        if index < text_columns:
            table.add_column(Text(name), overflow="fold")
        else:  # On a narrow terminal the names fold, and never a number.
            words = [word for text in (name, *(row[index] for row in cells)) for word in text.split()]
            table.add_column(Text(name), justify="right", min_width=max(map(len, words), default=1))
    for row in cells:
        table.add_row(*map(Text, row))
    Console(width=None if sys.stdout.isatty() else 200).print(table, crop=False)


@contextmanager
def progress(label: str) -> Iterator[Callable[[int, int], None]]:
    """Yields a function of (done, total), which moves a bar if standard error is a terminal."""
    if not sys.stderr.isatty():
        yield lambda done, total: None
        return
    from rich.console import Console
    from rich.markup import escape
    from rich.progress import Progress

    # The bar shows the time left. Nights pass faster than days, so the pace is that of the last ten minutes.
    with Progress(
        *Progress.get_default_columns(),
        "left",
        console=Console(stderr=True),
        transient=True,
        speed_estimate_period=600,
    ) as bar:
        task = bar.add_task(escape(label), total=None)
        yield lambda done, total: bar.update(task, completed=done, total=total)
