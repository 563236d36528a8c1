"""Opens a community's ledger for a command that adds to it."""

from pathlib import Path

from coordinator.ledger import Books, Ledger
from feira.pilot.files.keys import read_key
from protocol.errors import InputError


def open_to_append(ledger: Path, key_file: Path | None = None) -> Ledger:
    if key_file is None:
        key_file = ledger.parent / "coordinator.key"
        if not key_file.exists():
            Books(ledger).close()  # A wrong path is the likelier mistake.
            raise InputError(
                "adding to the ledger takes the coordinator's key, and no coordinator.key is beside it",
                file=ledger,
                remedy="Name the key with --key-file. A simulation's ledger can be billed, but not added to.",
            )
    return Ledger(ledger, read_key(key_file))
