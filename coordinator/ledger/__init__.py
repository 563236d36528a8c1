"""The signed, hash-chained books: `Ledger` appends, `Books` reads, and `verify` audits."""

from coordinator.ledger.audit import Audit, verify
from coordinator.ledger.books import Books
from coordinator.ledger.records import LedgerError, Opening, Record
from coordinator.ledger.writer import Ledger

__all__ = ["Audit", "Books", "Ledger", "LedgerError", "Opening", "Record", "verify"]
