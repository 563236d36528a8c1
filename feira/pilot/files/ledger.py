"""Opens a community's ledger for a command that adds to it."""

from pathlib import Path

from coordinator.ledger import Books, Ledger
from feira.pilot.files.keys import read_key
from feira.pilot.files.operator import CommunityFolder
from feira.pilot.files.roster import Roster
from protocol.charter import Charter
from protocol.errors import InputError
from protocol.signing import Signer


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


def own_key(folder: CommunityFolder, roster: Roster, key_file: Path | None = None) -> Signer:
    signer = read_key(path := key_file or folder.key)
    if signer.public_key != roster.coordinator.key:
        raise InputError("this is not the community's key", file=path, remedy="Restore it from a backup.")
    return signer


def open_or_create(folder: CommunityFolder, roster: Roster, charter: Charter, signer: Signer) -> Ledger:
    if not folder.ledger.exists():
        if roster.joined:
            raise InputError(
                "the ledger is missing, although members have joined",
                file=folder.ledger,
                remedy="Restore it from a backup, as docs/books.md describes.",
            )
        Ledger.create(folder.ledger, charter, signer).close()
        folder.ledger.chmod(0o600)
    return Ledger(folder.ledger, signer)
