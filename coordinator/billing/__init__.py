"""Month-end: periods, statements, members' accounts, and what is doubtful.

with Books(path) as books:
    bill = make_bill(books, periods(books)[-1])
"""

from coordinator.billing.accounts import Payment
from coordinator.billing.bill import Bill, Statement, make_bill
from coordinator.billing.charges import Charges
from coordinator.billing.timeline import (
    BillingPeriod,
    PaymentTerms,
    choose_period,
    close_period,
    confirm_netting,
    periods,
)
from coordinator.ledger.records import COMMUNITY

__all__ = [
    "COMMUNITY", "Bill", "BillingPeriod", "Charges", "Payment", "PaymentTerms", "Statement", "choose_period",
    "close_period", "confirm_netting", "make_bill", "periods",
]  # fmt: skip
