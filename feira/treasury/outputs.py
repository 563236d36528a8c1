"""The files that a bill leaves in its folder."""

import os
from pathlib import Path

from coordinator.billing import Bill
from feira.files.output import write_json, write_text
from feira.treasury.page import render_statements
from feira.treasury.statements import file_stem, summarise_bill, write_payments, write_statements
from protocol.errors import InputError


def check_folder(folder: Path) -> None:
    nearest = next(path for path in (folder / "members", folder, *folder.absolute().parents) if path.exists())
    if not nearest.is_dir() or not os.access(nearest, os.W_OK):
        raise InputError(
            "it is not a folder that can be written to", file=nearest, remedy="Choose another --out."
        )


def write_bill(bill: Bill, folder: Path, *, language: str = "en") -> None:
    """The operator's files, and in `members/` a page to hand to each member."""
    write_text(folder / "statements.html", render_statements(bill, language))
    write_statements(bill, folder / "statements.csv")
    write_payments(bill, folder / "payments.csv")
    write_json(folder / "bill.json", summarise_bill(bill))
    for statement in bill.statements:
        page = render_statements(bill, language, statement.member)
        write_text(folder / "members" / f"{file_stem(statement.member)}.html", page)
