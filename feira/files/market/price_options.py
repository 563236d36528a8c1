"""What a tariff says about its price file: how to read it, and how its prices become a home's."""

from typing import Annotated, Literal

from pydantic import AfterValidator, Field

from feira.files.meter.options import ZoneName
from feira.files.tabular.dates import DateOrder
from feira.files.tabular.units import POWER, is_unit, unit_in
from protocol.model import MAX_PRICE, Model, Price, Vector


def price_unit(text: str) -> str:
    unit = unit_in(text.replace("mw", "MW"))
    if not is_unit(text) or unit.energy in POWER:
        raise ValueError(f"{text!r} is not a unit of price, such as kWh, MWh, c/kWh, p/kWh or EUR/MWh")
    return text.replace("mW", "MW")


class PriceOptions(Model):
    """Each is a flag of `feira prices inspect`, and a key of the tariff's `price_options = {...}`."""

    timezone: ZoneName | None = None
    unit: Annotated[str, AfterValidator(price_unit)] | None = None
    column: str | None = None
    sell_column: str | None = None
    select: str | None = None
    date_order: DateOrder | None = None
    stamps: Literal["start", "end"] | None = None
    decimal: Literal["point", "comma"] | None = None
    sheet: str | None = None


class Formula(Model):
    """From the file's price per kWh to the one on the bill."""

    times: float = Field(1.0, ge=-MAX_PRICE, le=MAX_PRICE, strict=True)
    plus: Price = 0.0

    def of(self, prices: Vector) -> Vector:
        return (prices * self.times + self.plus).round(10)
