"""What the coordinator must not forget between settlements, in a small file beside the ledger.

It has what was said about each recent slot, which changes too often to be signed, and a copy of the dated
terms and of earlier losses. Being a file of its own, it outlasts a ledger that is put back from a backup,
whose lost slots then settle as they did before. No reading depends on it, and the meters can give prices.
"""

import logging
import sqlite3
from pathlib import Path
from typing import Any

from coordinator.ledger.books import KINDS
from coordinator.ledger.records import DatedRules, DatedTariff, Loss, body_text
from protocol.calendar import DAY

log = logging.getLogger(__name__)

KEPT_DAYS = 62  # Two monthly backups.
SCHEMA = """
PRAGMA journal_mode = WAL;
PRAGMA synchronous = NORMAL;
CREATE TABLE IF NOT EXISTS talk (
    community TEXT, slot INTEGER, body TEXT NOT NULL, PRIMARY KEY (community, slot));
CREATE TABLE IF NOT EXISTS dated (community TEXT NOT NULL, kind TEXT NOT NULL, body TEXT NOT NULL);
"""

Dated = DatedTariff | DatedRules | Loss


class Notes:
    """Without a `path`, they last a few days, and as long as the process."""

    def __init__(self, community: str, path: Path | None = None) -> None:
        self._community, self._days, self._failing = community, KEPT_DAYS if path else 3, False
        try:
            if path:
                path.touch(mode=0o600)
            self._db = sqlite3.connect(path or ":memory:", isolation_level=None, check_same_thread=False)
            self._db.executescript(SCHEMA)
        except (sqlite3.Error, OSError) as error:
            log.error("cannot use %s: %s. Delete it if it is damaged; it is made anew", path, error)
            self._db = sqlite3.connect(":memory:", isolation_level=None)
            self._db.executescript(SCHEMA)

    def close(self) -> None:
        self._db.close()

    def keep_talk(self, slot: int, body: str) -> None:
        self._run("REPLACE INTO talk VALUES (?, ?, ?)", slot, body)
        self._run("DELETE FROM talk WHERE community = ? AND slot < ?", slot - self._days * DAY)

    def talk(self, slot: int) -> str | None:
        rows = self._run("SELECT body FROM talk WHERE community = ? AND slot = ?", slot)
        return rows[0][0] if rows else None

    def keep_dated(self, body: Dated) -> None:
        self._run("INSERT INTO dated VALUES (?, ?, ?)", KINDS[type(body)], body_text(body))

    def dated(self) -> list[Dated]:
        rows = self._run("SELECT kind, body FROM dated WHERE community = ? ORDER BY rowid")
        models: dict[str, type[Dated]] = {KINDS[model]: model for model in (DatedTariff, DatedRules, Loss)}
        return [models[kind].model_validate_json(text) for kind, text in rows]

    def _run(self, statement: str, *values: object) -> list[Any]:
        try:
            return self._db.execute(statement, [self._community, *values]).fetchall()
        except sqlite3.Error as error:
            if not self._failing:
                log.warning("the coordinator's notes cannot be kept: %s", error)
            self._failing = True
            return []
