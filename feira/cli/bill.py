"""`feira bill`: each member's statement for a period."""

from datetime import datetime
from decimal import Decimal
from pathlib import Path
from typing import TYPE_CHECKING, Annotated
from zoneinfo import ZoneInfo

import typer

from feira.cli.postings import KeyFileOption, LedgerArgument, day_option
from feira.cli.terminal import JsonFlag, print_json, print_table, progress, warn
from protocol.errors import InputError

if TYPE_CHECKING:
    from coordinator.billing import Bill


def command(
    ledger: LedgerArgument,
    month: Annotated[
        datetime | None, typer.Option(formats=["%Y-%m"], metavar="YYYY-MM", help="Bill a calendar month.")
    ] = None,
    start: Annotated[datetime | None, day_option("The first day. By default, the first not closed.")] = None,
    end: Annotated[
        datetime | None, day_option("The last day, included. By default, the last settled.")
    ] = None,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Write CSV and printable HTML here.")
    ] = None,
    language: Annotated[str, typer.Option(help="Of the HTML: en or pt-BR.")] = "en",
    close: Annotated[
        bool, typer.Option("--close", help="Verify the ledger, and make these statements final for good.")
    ] = False,
    key_file: KeyFileOption = None,
    as_json: JsonFlag = False,
) -> None:
    """Write each member's statement for a period, with who pays whom.

    Example: feira bill ledger.db --month 2026-03 --out bills/2026-03
    """
    from coordinator.billing import choose_period, close_period, make_bill
    from coordinator.billing.timeline import month_in
    from coordinator.ledger import Books, Ledger
    from feira.pilot.files.ledger import open_to_append
    from feira.pilot.repricing import unapplied_change
    from feira.treasury.audit import audit_ledger, describe_fault
    from feira.treasury.outputs import check_folder, write_bill
    from feira.treasury.statements import summarise_bill
    from feira.treasury.terms import payment_terms
    from feira.web.language import get_language

    if month and (start or end):
        raise InputError("--month already names the period", remedy="Leave out --start and --end.")
    get_language(language)  # Closing cannot be undone, so every mistake must show before it.
    if out:
        check_folder(out)
    with open_to_append(ledger, key_file) if close else Books(ledger) as books:
        if month:
            period = month_in(books, month.date())
        else:
            first, last = (day.date() if day else None for day in (start, end))
            period = choose_period(books, first, last, whole_days=close)
        if stale := unapplied_change(books, period):
            if close:
                raise InputError(f"nothing was closed: {stale}")
            warn(stale)
        if isinstance(books, Ledger):
            with progress("Verifying") as advance:
                audit = audit_ledger(ledger, progress=advance)
            if not audit.ok:
                raise InputError(
                    f"it does not verify, so nothing was closed: {describe_fault(audit)}", file=ledger
                )
            close_period(
                books, period, payment_terms(ledger, datetime.now(ZoneInfo(books.opening().timezone)).date())
            )
        bill = make_bill(books, period, payment_terms(ledger))
    if out:
        write_bill(bill, out, language=language)
    if as_json:
        print_json(summarise_bill(bill))
        return
    _print_bill(bill)
    if out:
        print(f"Wrote statements.html, statements.csv, payments.csv, bill.json and members/ in {out}")


def _print_bill(bill: "Bill") -> None:
    from feira.treasury.audit import printable

    state = "final" if bill.closed else "provisional until closed"
    print(printable(f"{bill.opening.name}, {bill.period}, in {bill.opening.currency}: {state}"))
    if not bill.payable and bill.connection:
        print("SHADOW BILL, NOT PAYABLE: feira ledger confirm-netting makes bills payable from a day.")
    elif not bill.payable:
        print("SHADOW BILL, NOT PAYABLE: the utility is not confirmed to net the meters in this period.")
    if not bill.statements:
        print("Nothing is settled in this period.")
        return _print_doubts(bill)
    columns = {
        "Neighbours": [s.charges.neighbours for s in bill.statements],
        "Fee": [s.charges.fee for s in bill.statements],
        "Utility": [s.charges.utility for s in bill.statements],
        "Losses": [s.charges.losses for s in bill.statements],
        "Peak": [s.charges.peak for s in bill.statements],
        "Corrections": [s.corrections.total for s in bill.statements],
        "Total": [s.due.total for s in bill.statements],
        "Saving": [s.saving for s in bill.statements],
    }
    optional = "Fee", "Losses", "Peak", "Corrections"
    shown = {name: values for name, values in columns.items() if any(values) or name not in optional}
    accounts = {
        "Brought forward": [s.account.brought_forward for s in bill.statements],
        "Paid": [s.account.paid for s in bill.statements],
        "Neighbours": [s.due.neighbours for s in bill.statements],
        **({"Main meter": [s.due.joint for s in bill.statements]} if bill.connection else {}),
        "Adjustments": [s.account.adjusted for s in bill.statements],
        "Balance": [s.balance for s in bill.statements],
    }
    _print_amounts(bill, shown)
    if any(any(accounts[name]) for name in ("Brought forward", "Paid", "Adjustments")):
        _print_amounts(bill, accounts, "Accounts within the community")
    if bill.payments:
        print_table(
            ["Payer", "Payee", "Amount"],
            ([printable(p.payer), printable(p.payee), f"{p.amount:,}"] for p in bill.payments),
            title="Who pays whom" if bill.payable else "Who would pay whom",
            text_columns=2,
        )
    if joint := bill.connection:
        fee = f", and the network account {joint.fee:,}" if joint.fee else ""
        print(f"For the main meter, the community's account owes the utility {joint.utility:,}{fee}.")
    print("A negative amount is received. The saving is against the utility alone.")
    if bill.terms.treasurer:
        print(f"The community's account is kept by {printable(bill.terms.treasurer)}.")
    if bill.terms.due and bill.payable and bill.payments:
        print(f"Payments are due by {bill.terms.due}.")
    for statement in bill.statements:
        if statement.last_day and statement.last_day >= bill.period.first:
            print(
                f"This is the last bill of {printable(statement.member)}, who left on {statement.last_day}."
            )
    _print_doubts(bill)
    return None


def _print_amounts(bill: "Bill", columns: dict[str, list[Decimal]], title: str | None = None) -> None:
    from feira.treasury.audit import printable

    rows = zip(bill.statements, *columns.values(), strict=True)
    cells = ([printable(statement.member), *(f"{n:,}" for n in amounts)] for statement, *amounts in rows)
    print_table(["Member", *columns], cells, title=title)


def _print_doubts(bill: "Bill") -> None:
    from feira.treasury.audit import printable
    from feira.treasury.wording import doubts
    from feira.web.language import get_language

    if not bill.doubts:
        print("Nothing is doubtful.")
        return
    wording = doubts(get_language("en"))
    rows = (
        [
            printable(doubt.member or "all"),
            str(doubt.first) if doubt.first == doubt.last else f"{doubt.first} to {doubt.last}",
            *map(printable, wording.get(doubt.kind, (doubt.kind, ""))),
            "" if doubt.slots is None else f"{doubt.slots:,}",
        ]
        for doubt in bill.doubts
    )
    title = "Doubtful when it was closed" if bill.closed else "Doubtful: look at these before you close"
    print()
    print_table(["Member", "Days", "Doubt", "What to do", "Slots"], rows, title=title, text_columns=4)
