"""The table [billing] of a community's settings: how and when members pay."""

from datetime import date, timedelta
from pathlib import Path
from typing import TYPE_CHECKING

from pydantic import ConfigDict, Field

from feira.files.toml import read_toml
from protocol.model import Model, Name

if TYPE_CHECKING:
    from coordinator.billing import PaymentTerms


class BillingTable(Model):
    treasurer: Name | None = None  # Without one, members pay each other.
    due_days: int = Field(14, ge=0, le=365, strict=True)
    instructions: str | None = Field(None, max_length=1000)


class _Settings(Model):
    model_config = ConfigDict(extra="ignore")

    billing: BillingTable = BillingTable()


def payment_terms(ledger: Path, closed_on: date | None = None) -> "PaymentTerms":
    """From the settings beside a ledger, if there are any."""
    from coordinator.billing import PaymentTerms  # A node reads this module too, without billing's libraries.

    settings = ledger.parent / "community.toml"
    table = read_toml(settings, _Settings).billing if settings.is_file() else BillingTable()
    due = closed_on + timedelta(table.due_days) if closed_on else None
    return PaymentTerms(table.treasurer, due, table.instructions)
