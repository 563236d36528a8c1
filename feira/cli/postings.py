"""`feira ledger adjust` and `feira ledger paid`: what the treasurer enters."""

import re
import time
import unicodedata
from datetime import date, datetime
from decimal import Decimal
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any
from zoneinfo import ZoneInfo

import typer

from feira.cli.terminal import JsonFlag, print_json, print_table, warn
from protocol.errors import InputError

if TYPE_CHECKING:
    from coordinator.billing import BillingPeriod
    from coordinator.ledger import Books

LedgerArgument = Annotated[Path, typer.Argument(metavar="LEDGER", help="A ledger.db.")]
KeyFileOption = Annotated[
    Path | None,
    typer.Option(
        metavar="FILE", help="The coordinator's key.", show_default="coordinator.key beside the ledger"
    ),
]
DryRunFlag = Annotated[bool, typer.Option("--dry-run", help="Only say what would change.")]
MOST_LETTERS = 200


def day_option(text: str, *names: str) -> Any:
    return typer.Option(*names, formats=["%Y-%m-%d"], metavar="YYYY-MM-DD", help=text)


def days_between(start: datetime | None, end: datetime | None) -> "BillingPeriod":
    """One that is left out sets no limit."""
    from coordinator.billing import BillingPeriod

    return BillingPeriod(start.date() if start else date(1971, 1, 1), end.date() if end else date(2400, 1, 1))


def adjust(
    ledger: LedgerArgument,
    amount: Annotated[str, typer.Option(help="What each member owes, like 5.00. A refund is negative.")],
    reason: Annotated[str, typer.Option(help="As the statement is to show it.")],
    member: Annotated[list[str] | None, typer.Option(help="Whom to charge. Repeat it for several.")] = None,
    everyone: Annotated[bool, typer.Option("--all", help="Charge all who are members on that day.")] = False,
    split: Annotated[
        bool, typer.Option("--split", help="The amount is for all of them, in equal parts.")
    ] = False,
    payee: Annotated[
        str | None, typer.Option("--to", help="The member who is owed it.", show_default="the community")
    ] = None,
    day: Annotated[
        datetime | None, day_option("Decides the bill. By default, the first open and payable day.", "--date")
    ] = None,
    key_file: KeyFileOption = None,
    as_json: JsonFlag = False,
) -> None:
    """Put a membership fee, a shared cost or a refund on members' next statements.

    Example: feira ledger adjust ledger.db --all --amount 5 --reason "Membership, March"
    """
    from coordinator.billing import postings
    from feira.pilot.files.ledger import open_to_append

    if bool(member) == everyone:
        raise InputError("say whom to charge", remedy="Give --member, or --all, but not both.")
    if not _text(reason, "--reason"):
        raise InputError("--reason is empty", remedy="Say what it is for: the statement shows it.")
    with open_to_append(ledger, key_file) as books:
        if books.netted_since() is None:
            warn("netting is not confirmed, so this may end on a shadow bill, which nobody pays")
        entered, amounts = postings.adjust(
            books,
            member or [],
            _amount(amount),
            reason.strip(),
            split=split,
            payee=payee,
            day=day.date() if day else None,
        )
    if as_json:
        owed = {name: float(value) for name, value in amounts.items()}
        return print_json({"date": entered.isoformat(), "reason": reason, "payee": payee, "amounts": owed})
    print_table(["Member", "Owes"], ([name, f"{value:,}"] for name, value in amounts.items()))
    print(f"It is owed to {payee or 'the community'}, and stands on the bill that covers {entered}.")
    return None


def paid(
    ledger: LedgerArgument,
    payer: Annotated[str | None, typer.Option("--from", help="The member who paid.")] = None,
    payee: Annotated[str | None, typer.Option("--to", help="The member who was paid.")] = None,
    amount: Annotated[
        str | None, typer.Option(help="Like 12.50.", show_default="what the bill asked")
    ] = None,
    everyone: Annotated[bool, typer.Option("--all", help="All the bill's payments were made.")] = False,
    but: Annotated[
        list[str] | None, typer.Option("--except", help="With --all: but not this member's.")
    ] = None,
    bill: Annotated[
        datetime | None, day_option("A day of the bill. By default, the last final one.", "--bill")
    ] = None,
    day: Annotated[datetime | None, day_option("When it was paid. By default, today.", "--date")] = None,
    note: Annotated[str, typer.Option(help="Such as the bank's reference.")] = "",
    overpaid: Annotated[bool, typer.Option("--overpaid", help="The amount is more than was due.")] = False,
    key_file: KeyFileOption = None,
    as_json: JsonFlag = False,
) -> None:
    """Record payments that were made. What stays unpaid is carried to the next statement.

    Example: feira ledger paid ledger.db --all --except home-04
    """
    from coordinator.billing import BillingPeriod, periods, postings
    from feira.pilot.files.ledger import open_to_append

    if everyone == bool(payer or payee) or (everyone and amount) or (but and not everyone):
        remedy = "Give --from or --to, perhaps with --amount; or --all, perhaps with --except."
        raise InputError("say who paid", remedy=remedy)
    with open_to_append(ledger, key_file) as books:
        period, today = None, _today(books)
        if day and day.date() > today:
            raise InputError(f"{day.date()} is yet to come", remedy="Record a payment once it is made.")
        if bill:
            found = (each for each in periods(books) if each.first <= bill.date() <= each.last)
            period = next(found, BillingPeriod(bill.date(), bill.date()))
        period, made = postings.record_payments(
            books,
            day.date() if day else today,
            payer=payer,
            payee=payee,
            amount=None if amount is None else _amount(amount),
            but=but or (),
            period=period,
            note=_text(note, "--note"),
            overpaid=overpaid,
        )
    if as_json:
        rows = [vars(payment) | {"amount": float(payment.amount)} for payment in made]
        return print_json(
            {"start": period.first.isoformat(), "end": period.last.isoformat(), "payments": rows}
        )
    if not made:
        rest = " What is unpaid is carried forward." if but else ""
        return print(f"The bill for {period} has no such payment still open, so none was recorded.{rest}")
    cells = ([payment.payer, payment.payee, f"{payment.amount:,}"] for payment in made)
    print_table(["Payer", "Payee", "Amount"], cells, title=f"Paid for {period}", text_columns=2)
    return None


def _today(books: "Books") -> date:
    """In a rehearsal, the books run ahead of the calendar."""
    opening, (_, last) = books.opening(), books.span() or (0, 0)
    return datetime.fromtimestamp(max(time.time(), last), ZoneInfo(opening.timezone)).date()


def _amount(text: str) -> Decimal:
    """A comma before three digits may set off thousands or decimals, so it is not guessed at."""
    if not re.fullmatch(r"[+-]?[0-9]{1,12}(\.[0-9]{1,6}|,[0-9]{1,2})?", text.strip()):
        raise InputError(
            f"{text[:40]!r} is not an amount", remedy="Write it like 1234.50, without a currency."
        )
    return Decimal(text.strip().replace(",", "."))


def _text(text: str, option: str) -> str:
    if len(text) > MOST_LETTERS or any(unicodedata.category(letter) in ("Cc", "Cs") for letter in text):
        raise InputError(f"{option} must be one line, of up to {MOST_LETTERS} letters")
    return text.strip()
