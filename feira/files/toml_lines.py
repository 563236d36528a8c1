"""Finds the line of every key in valid TOML. Neither tomllib nor tomlkit keeps positions."""

import re
import tomllib
from collections import deque

Location = tuple[str | int, ...]

_TOKEN = re.compile(
    r'"""(?:\\.|[^\\])*?"{3,5}'
    r"|'''.*?'{3,5}"
    r'|"(?:\\.|[^"\\])*"'
    r"|'[^']*'"
    r"|#[^\n]*"
    r"|[\n\[\]{}=,.]"
    r"""|[^\s\[\]{}=,.#"']+""",
    re.DOTALL,
)


def key_lines(text: str) -> dict[Location, int]:
    """
    >>> key_lines("[[member]]\\n[[member]]\\nid = 'a'")["member", 1, "id"]
    3
    """
    return _Scanner(text).lines


class _Scanner:
    def __init__(self, text: str) -> None:
        self.lines: dict[Location, int] = {}
        self.tokens: deque[tuple[str, int]] = deque()
        line = 1
        for token in _TOKEN.findall(text + "\n"):
            if not token.startswith("#"):
                self.tokens.append((token, line))
            line += token.count("\n")
        self.entries: dict[Location, int] = {}  # The latest index of each array of tables.
        table: Location = ()
        while self.tokens:
            if self.take("["):
                table = self.header()
            elif not self.take("\n"):
                self.pair(table)

    def take(self, *wanted: str) -> bool:
        found = self.tokens[0][0] in wanted
        if found:
            self.tokens.popleft()
        return found

    def key(self, parent: Location) -> Location:
        while True:
            name, line = self.tokens.popleft()
            if name[0] in "\"'":
                name = tomllib.loads(f"key = {name}")["key"]
            parent = (*parent, name)
            self.lines.setdefault(parent, line)
            if not self.take("."):
                return parent
            if parent in self.entries:
                parent = (*parent, self.entries[parent])

    def header(self) -> Location:
        is_array, line = self.take("["), self.tokens[0][1]
        table = self.key(())
        if is_array:
            self.entries[table] = self.entries.get(table, -1) + 1
            table = (*table, self.entries[table])
        self.lines[table] = line
        while self.take("]"):
            pass
        return table

    def pair(self, table: Location) -> None:
        location = self.key(table)
        self.take("=")
        self.value(location)

    def value(self, location: Location) -> None:
        self.lines.setdefault(location, self.tokens[0][1])
        if self.take("["):
            index = 0
            while not self.take("]"):
                if not self.take("\n", ","):
                    self.value((*location, index))
                    index += 1
        elif self.take("{"):
            while not self.take("}"):
                if not self.take("\n", ","):
                    self.pair(location)
        else:
            while self.tokens[0][0] not in ("\n", ",", "]", "}"):
                self.tokens.popleft()
