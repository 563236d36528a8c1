"""The market's rules as a community file gives them, for the testbed and for a real coordinator alike."""

from collections.abc import Sequence
from pathlib import Path
from typing import Self

from pydantic import Field, model_validator

from feira.files.market.prices import read_prices
from feira.files.toml import toml_error
from protocol.charter import Rules, TradeLink
from protocol.model import Charge, Model, Price
from protocol.tariff import PriceSeries, Region, Tariff, TariffPeriod


class TariffTable(Model):
    buy: Price | None = None
    sell: Price | None = None
    local_fee: Charge = 0.0
    holidays: Region | None = None
    prices: str | None = None
    period: tuple[TariffPeriod, ...] = ()

    @model_validator(mode="after")
    def _is_a_tariff(self) -> Self:
        if self.prices is None or self.period or None not in (self.buy, self.sell):
            self.with_series(None)
        return self

    def with_series(self, series: PriceSeries | None) -> Tariff:
        return Tariff(**{name: value for name, value in self if name != "prices"}, series=series)


class RulesFile(Rules):
    """The base of both kinds of community file."""

    format: int = Field(1, ge=1, le=1)
    tariff: TariffTable  # type: ignore[assignment]  # As written; `rules` reads its price file.
    link: tuple[TradeLink, ...] = ()

    def rules(self, path: Path) -> Rules:
        table = self.tariff
        series = read_prices(beside(path, table.prices), self.timezone, table.sell) if table.prices else None
        return Rules.model_validate(
            {name: getattr(self, name) for name in Rules.model_fields} | {"tariff": table.with_series(series)}
        )

    def check_links(self, path: Path, members: Sequence[str]) -> None:
        known, seen = set(members), set()
        for index, link in enumerate(self.link):
            place = ("link", index, "between")
            for end in link.between:
                if end not in known:
                    raise toml_error(
                        path, place, f"the link names {end!r}, who is not a member", "Use a member's id."
                    )
            if link.between[0] == link.between[1]:
                raise toml_error(
                    path, place, f"the link joins {link.between[0]!r} to itself", "Name two members."
                )
            if frozenset(link.between) in seen:
                raise toml_error(
                    path, place, "{!r} and {!r} are linked twice".format(*link.between), "Keep one."
                )
            seen.add(frozenset(link.between))


def beside(file: Path, name: str) -> Path:
    """A path that a file names, relative to that file. It may have been written on Windows."""
    path = file.parent / Path(name).expanduser()
    return path if path.exists() else file.parent / Path(name.replace("\\", "/")).expanduser()
