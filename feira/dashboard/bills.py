"""Bills to download. The operator gets everyone's, and a member their own."""

import tempfile
from collections.abc import Callable
from dataclasses import replace
from datetime import date
from pathlib import Path
from typing import Any, Literal

from fastapi import APIRouter, HTTPException, Request, Response
from fastapi.responses import HTMLResponse

from coordinator.billing import COMMUNITY, Bill, BillingPeriod, Payment, make_bill
from coordinator.ledger import Books
from feira.treasury.page import render_statements
from feira.treasury.statements import summarise_bill, write_payments, write_statements
from feira.treasury.terms import payment_terms
from feira.web.gate import member_of
from feira.web.page import language_of
from feira.web.uploads import attachment


def bills_router(ledger: Path) -> APIRouter:
    router = APIRouter()

    def bill_for(first: date, last: date) -> Bill:
        with Books(ledger) as books:
            return make_bill(books, BillingPeriod(first, last), payment_terms(ledger))

    @router.get("/api/v1/bills/{first}/{last}")
    def bill(first: date, last: date) -> dict[str, Any]:
        """What `feira bill --json` says of these local days, both included."""
        return summarise_bill(bill_for(first, last))

    @router.get("/bills/{first}/{last}/{file}", include_in_schema=False)
    def everyones(
        request: Request,
        first: date,
        last: date,
        file: Literal["statements.html", "statements.csv", "payments.csv"],
    ) -> Response:
        bill = bill_for(first, last)
        if file == "statements.html":
            return HTMLResponse(render_statements(bill, language_of(request).code))
        return _download(bill, file, write_payments if file == "payments.csv" else write_statements)

    @router.get("/member/bills/{first}/{last}/{file}", include_in_schema=False)
    def own(
        request: Request, first: date, last: date, file: Literal["statement.html", "statement.csv"]
    ) -> Response:
        member, lang, bill = member_of(request), language_of(request), bill_for(first, last)
        statement = next((one for one in bill.statements if one.member == member), None)
        if statement is None:
            raise HTTPException(404, lang.text("You have no statement for this period."))
        # A transfer would tell of another member's balance, so the neighbours appear as one party.
        due, others = (
            statement.balance,
            COMMUNITY if bill.terms.treasurer or bill.connection else lang.text("Neighbours"),
        )
        payment = Payment(member, others, due) if due > 0 else Payment(others, member, -due)
        bill = replace(bill, statements=(statement,), payments=(payment,) if due else ())
        if file == "statement.html":
            return HTMLResponse(render_statements(bill, lang.code, member))
        return _download(bill, file, write_statements)

    return router


def _download(bill: Bill, file: str, write: Callable[[Bill, Path], None]) -> Response:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / f"{bill.period.first}-{file}"
        write(bill, path)
        return attachment(path.name, path.read_bytes())
