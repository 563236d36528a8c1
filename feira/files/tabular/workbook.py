"""The sheets of an xlsx workbook as grids of text.

The XML is streamed straight into the grid. openpyxl takes over twice as long over a year of meter
data, and refuses workbooks whose styles are out of order, as those from utilities' portals often are.
python-calamine is quicker, but hides number formats: a cell that shows 60% would pass for 0.6 percent.
"""

import io
import posixpath
import re
import zipfile
from collections.abc import Iterator
from datetime import datetime, timedelta
from functools import lru_cache
from pathlib import Path
from xml.parsers import expat

import numpy as np

from feira.files.tabular.archive import DAMAGE, check_expansion, damaged, entries
from feira.files.tabular.grid import MAX_BYTES, MAX_COLUMNS, Grid, build_grid
from feira.files.text import fold, quoted
from protocol.errors import InputError

MAX_SHEET_CELLS = 20 * 10**6  # Counting the empty ones between, which cost a file nothing.

# Marks a cell that is stored as a number until the grid is built. XML cannot hold this character.
_NUMERIC = "\x01"
_BUILT_IN_FORMATS = {
    **dict.fromkeys(["9", "10"], "%"),
    **dict.fromkeys(map(str, [14, 15, 16, 17, *range(27, 32), 36, *range(50, 59)]), "d"),
    **dict.fromkeys(map(str, [18, 19, 20, 21, 22, 32, 33, 34, 35, 45, 46, 47]), "h"),
}

Attributes = dict[str, str]


def read_sheets(data: bytes, path: Path, sheet: str | None) -> Iterator[Grid]:
    """The sheet named, or else every visible one."""
    check_expansion(path, len(data), sum(entry.file_size for entry in entries(data, path)), MAX_BYTES)
    try:
        book = _Workbook(zipfile.ZipFile(io.BytesIO(data)))
        chosen = [name for name in book.sheets if name not in book.hidden]
        if sheet is not None:
            chosen = [sheet] if sheet in book.sheets else [n for n in book.sheets if fold(n) == fold(sheet)]
            if not chosen:
                names = ", ".join(map(quoted, book.sheets))
                raise InputError(f"there is no sheet {sheet!r}", file=path, remedy=f"The sheets are {names}.")
        for name in chosen:
            grid = build_grid(path, book.rows(name), MAX_SHEET_CELLS)
            grid.sheet = name
            grid.numeric = [np.strings.startswith(column, _NUMERIC) for column in grid.columns]
            grid.columns = [np.strings.lstrip(column, _NUMERIC) for column in grid.columns]
            yield grid
    except _Declares:
        cause = "the workbook's XML declares a document type or entities, which can expand without limit"
        raise InputError(cause, file=path, remedy="Save it again as xlsx or CSV.") from None
    except InputError:
        raise
    except (*DAMAGE, expat.ExpatError, LookupError, ValueError, OverflowError):
        raise damaged(path) from None


class _Declares(Exception):
    pass


class _Workbook:
    def __init__(self, archive: zipfile.ZipFile) -> None:
        self.archive = archive
        links = [link for name, link in self.elements("xl/_rels/workbook.xml.rels") if name == "Relationship"]
        parts = {link["Id"]: posixpath.normpath(posixpath.join("/xl", link["Target"]))[1:] for link in links}
        kinds = {link["Type"].rpartition("/")[2]: parts[link["Id"]] for link in links}
        self.sheets: dict[str, str] = {}
        self.hidden: set[str] = set()
        self.epoch = datetime(1899, 12, 30)  # noqa: DTZ001 - a workbook's times have no zone.
        for name, element in self.elements("xl/workbook.xml"):
            if name == "workbookPr" and element.get("date1904") in ("1", "true"):
                self.epoch += timedelta(days=1462)
            elif name == "sheet":
                link = next((value for key, value in element.items() if key.endswith(":id")), "")
                self.sheets[element["name"]] = parts[link]
                if element.get("state", "visible") != "visible":
                    self.hidden.add(element["name"])
        present = set(archive.namelist())
        self.formats = self.read_formats(kinds["styles"]) if kinds.get("styles") in present else {}
        self.strings = (
            self.read_strings(kinds["sharedStrings"]) if kinds.get("sharedStrings") in present else []
        )

    def feed(self, part: str, parser: expat.XMLParserType) -> Iterator[None]:
        """Pauses after each block, so that the caller can take what the parser has found."""

        def refuse(*_: object) -> None:
            raise _Declares

        parser.StartDoctypeDeclHandler, parser.buffer_text = refuse, True
        with self.archive.open(part) as file:
            while block := file.read(2**16):
                parser.Parse(block, False)
                yield
        parser.Parse(b"", True)
        yield

    def elements(self, part: str) -> Iterator[tuple[str, Attributes]]:
        found: list[tuple[str, Attributes]] = []
        parser = expat.ParserCreate()
        parser.StartElementHandler = lambda tag, attributes: found.append((_local(tag), attributes))
        for _ in self.feed(part, parser):
            yield from found
            found.clear()

    def read_formats(self, part: str) -> dict[str, str]:
        """For each style: "h" if it shows a time, "d" a date alone, "%" a percentage."""
        kinds, formats, of_cells = dict(_BUILT_IN_FORMATS), dict[str, str](), False
        for name, element in self.elements(part):
            if name == "numFmt" and not formats:
                code = re.sub(r'"[^"]*"|[\\_*].|\[(?!h+\])[^\]]*\]', "", element["formatCode"].lower())
                kinds[element["numFmtId"]] = next(
                    (k for k in "h%" if k in code), "d" if re.search("[dy]", code) else ""
                )
            elif name in ("cellXfs", "cellStyleXfs"):
                of_cells = name == "cellXfs"
            elif name == "xf" and of_cells:
                formats[str(len(formats))] = kinds.get(element.get("numFmtId", ""), "")
        return formats

    def read_strings(self, part: str) -> list[str]:
        strings: list[list[str]] = []
        parser, phonetic = expat.ParserCreate(), False

        def start(tag: str, _: Attributes) -> None:
            nonlocal phonetic
            name = _local(tag)
            if name == "si":
                strings.append([])
            phonetic = name == "rPh" or (phonetic and name != "si")
            parser.CharacterDataHandler = strings[-1].append if name == "t" and not phonetic else None

        parser.StartElementHandler = start
        parser.EndElementHandler = lambda _: setattr(parser, "CharacterDataHandler", None)
        for _ in self.feed(part, parser):
            pass
        return ["".join(pieces).replace("_x000D_", "") for pieces in strings]

    def rows(self, sheet: str) -> Iterator[tuple[int, list[str]]]:
        rows: list[tuple[int, list[tuple[Attributes, list[str]]]]] = []
        parser = expat.ParserCreate()

        def start(tag: str, attributes: Attributes) -> None:
            name = _local(tag)
            parser.CharacterDataHandler = rows[-1][1][-1][1].append if name in ("v", "t") else None
            if name == "c":
                rows[-1][1].append((attributes, []))
            elif name == "row":
                rows.append((int(attributes.get("r") or (rows[-1][0] + 1 if rows else 1)), []))

        parser.StartElementHandler = start
        for _ in self.feed(self.sheets[sheet], parser):
            yield from ((line, self.texts(cells)) for line, cells in rows[:-1])  # The last may be unfinished.
            del rows[:-1]
        yield from ((line, self.texts(cells)) for line, cells in rows)

    def texts(self, cells: list[tuple[Attributes, list[str]]]) -> list[str]:
        texts: list[str] = []
        column = -1
        for attributes, pieces in cells:
            column = _column(attributes["r"].rstrip("0123456789")) if "r" in attributes else column + 1
            if not (value := "".join(pieces).strip()):
                continue
            kind = attributes.get("t", "n")
            if kind == "n":
                value = self.number(value, self.formats.get(attributes.get("s", "0"), ""))
            elif kind == "s":
                value = self.strings[int(value)]
            elif kind == "b":
                value = "true" if value == "1" else "false"
            texts += [""] * (column + 1 - len(texts))
            texts[column] = value
        return texts

    def number(self, written: str, form: str) -> str:
        # Fifteen digits are what a spreadsheet keeps; the rest is noise from its binary arithmetic.
        if form == "%":
            return f"{_NUMERIC}{float(written) * 100:.15g}%"
        if not form or not 0 <= float(written) < 2_000_000:
            return _NUMERIC + (
                written if len(written) < 16 or written.isdigit() else f"{float(written):.15g}"
            )
        seconds = round(float(written) * 86_400)
        if seconds < 2 * 86_400:  # A time of day, up to 25:00 and beyond.
            return f"{seconds // 3600:02}:{seconds // 60 % 60:02}:{seconds % 60:02}"
        moment = (self.epoch + timedelta(0, seconds)).isoformat(" ")
        return moment[:10] if form == "d" and not seconds % 86_400 else moment


@lru_cache(maxsize=256)
def _local(tag: str) -> str:
    return tag.rpartition(":")[2]


@lru_cache(maxsize=2048)
def _column(letters: str) -> int:
    """
    >>> _column("A"), _column("AB")
    (0, 27)
    """
    number = 0
    for letter in letters[:4].upper():
        number = number * 26 + ord(letter) - ord("A") + 1
    if not 0 < number <= MAX_COLUMNS:
        raise ValueError(letters)
    return number - 1
