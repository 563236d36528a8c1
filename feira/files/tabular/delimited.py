"""CSV text as a grid, whatever sign parts its cells."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import chain
from pathlib import Path

from feira.files.tabular.grid import MAX_CELLS, SAVE_AS_TABLE, Grid, build_grid, check_size
from protocol.errors import InputError


def parse_csv(text: str, path: Path, more: Iterable[str] = ()) -> Grid:
    """A long file may come in pieces of whole lines: `text` is then the first."""
    head = text[:200].lstrip().lower()
    if head.startswith(("<!doctype html", "<html", "<table", "<?xml", "<svg")):
        kind = "an SVG picture" if "<svg" in head else "XML" if head.startswith("<?xml") else "a web page"
        raise InputError(f"this is {kind}, not a table", file=path, remedy=SAVE_AS_TABLE)
    if re.match(r'\[?\s*\{\s*"', head):
        raise InputError("this is JSON, not a table", file=path, remedy=SAVE_AS_TABLE)
    declared = re.match(r'"?sep=(.)"?[,;\t]*\n', text[:200], re.IGNORECASE)
    delimiter = declared[1] if declared else _delimiter(text)
    reader = csv.reader(
        chain.from_iterable(_lines(chain([text], more), path)), delimiter=delimiter, skipinitialspace=True
    )

    def rows() -> Iterator[tuple[int, list[str]]]:
        line = 1
        try:
            if declared:
                next(reader)
                line = 2
            for row in reader:
                if reader.line_num > line and _runs_on(row, delimiter):
                    raise csv.Error
                yield line, row
                line = reader.line_num + 1
        except csv.Error:
            raise InputError(
                "a quotation mark is never closed, or a cell is far too long",
                file=path,
                line=line,
                remedy="Mend this line.",
            ) from None

    grid = build_grid(path, rows())
    grid.delimiter = delimiter
    return grid


def _runs_on(row: list[str], delimiter: str) -> bool:
    """Whether a cell of several lines has swallowed rows, as it does after a stray quotation mark."""
    swallowed = [line for cell in row for line in cell.split("\n")[1:]]
    return any(line.count(delimiter) >= max(1, len(row) - 1) and re.search(r"\d", line) for line in swallowed)


def _lines(pieces: Iterable[str], path: Path) -> Iterator[list[str]]:
    count = 0
    for text in pieces:
        if (null := text.find("\0")) >= 0:
            line = count + text.count("\n", 0, null) + 1
            raise InputError(
                "the file is damaged: it has zero bytes", file=path, line=line, remedy="Mend this line."
            )
        count, start = count + text.count("\n"), 0
        check_size(path, count, 1, MAX_CELLS)
        while start < len(text):
            end = text.find("\n", start + 2**20) + 1 or len(text)
            yield [line + "\n" for line in text[start:end].removesuffix("\n").split("\n")]
            start = end


def _delimiter(text: str) -> str:
    """The sign that splits the most lines alike. Commas come last, since they may be decimal marks."""
    # A sign within quotation marks parts nothing, as in "BZN|NL".
    head = "\n".join(text[:300_000].split("\n", 300)[:300])
    head = re.sub(r'(?m)(?<![^\n\t;|, ])"[^"\n]*"(?=[\t;|,]|$)', "x", head)
    lines = [line for line in head.split("\n") if line.strip()]
    scores = {}
    for delimiter in "\t;|,":
        try:
            widths = [len(row) for row in csv.reader(lines, delimiter=delimiter, skipinitialspace=True)]
        except csv.Error:
            widths = []
        # A title may hold any sign, so the later lines weigh more.
        weights: Counter[int] = Counter()
        for position, width in enumerate(widths, 1):
            weights[width] += position if width > 1 else 0
        scores[delimiter] = (max(weights.values(), default=0) + weights.total()) / max(1, len(widths)) ** 2
    best = max(scores.values())
    return next(delimiter for delimiter, score in scores.items() if score >= 0.7 * best) if best else ","
