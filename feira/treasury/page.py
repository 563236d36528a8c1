"""Printable statements, a page for each member."""

from collections import defaultdict

from coordinator.billing import COMMUNITY, Bill, Payment
from feira.treasury import wording
from feira.web.language import get_language
from feira.web.page import render_file
from protocol.errors import InputError


def render_statements(bill: Bill, language: str = "en", member: str | None = None) -> str:
    """One document. With `member`, it holds that statement and that member's own payments only."""
    statements = [statement for statement in bill.statements if member in (None, statement.member)]
    if member is not None and not statements:
        raise InputError(f"{member!r} has no statement for {bill.period}")
    payments: dict[str, list[Payment]] = defaultdict(list)
    for payment in bill.payments:
        payments[payment.payer].append(payment)
        payments[payment.payee].append(payment)
    lang = get_language(language)
    names = {statement.member: statement.name or statement.member for statement in bill.statements}
    return render_file(
        "statement.html",
        language,
        charts=False,
        bill=bill,
        statements=statements,
        payments=payments,
        names=names | {COMMUNITY: bill.terms.treasurer or lang.text("The community's account")},
        community=COMMUNITY,
        doubts=wording.doubts(lang),
        causes=wording.causes(lang),
        overview=member is None,
    )
