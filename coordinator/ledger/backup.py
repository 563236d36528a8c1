"""Copying a ledger while the coordinator writes to it."""

import os
import sqlite3
import tempfile
from contextlib import closing
from pathlib import Path

from coordinator.ledger.books import Books
from coordinator.ledger.records import LedgerError


def back_up(ledger: Path, copy: Path) -> None:
    """The copy is one file, as of one moment, that only its owner can read."""
    if copy.exists():
        raise LedgerError(
            "this exists, and a backup replaces nothing", file=copy, remedy="Give a new file name."
        )
    with Books(ledger) as books:
        copy.parent.mkdir(parents=True, exist_ok=True)
        descriptor, name = tempfile.mkstemp(dir=copy.parent, prefix=".backup-")
        os.close(descriptor)
        draft = Path(name)
        try:
            with closing(sqlite3.connect(draft)) as target:
                books.db.backup(target)
                # Without WAL it needs no files beside it, and opens on a read-only disk.
                target.execute("PRAGMA journal_mode = DELETE")
            draft.rename(copy)
        except sqlite3.Error as error:
            raise LedgerError(f"cannot make the backup: {error}", file=copy) from None
        finally:
            draft.unlink(missing_ok=True)
