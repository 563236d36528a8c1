"""The market's rules as a community file gives them, for the testbed and for a real coordinator alike."""

from collections.abc import Sequence
from pathlib import Path
from typing import Self

import numpy as np
from pydantic import Field, model_validator

from feira.files.toml import toml_error
from protocol.charter import Link, Rules
from protocol.errors import InputError
from protocol.model import MAX_PRICE, Charge, Model, Price
from protocol.tariff import Period, PriceSeries, Region, Tariff

PRICE_COLUMNS = {
    "timestamp": ["time", "date", "datetime", "start", "data", "data hora"],
    "buy": ["price", "buy price", "import", "import price", "compra", "preço"],
    "sell": ["sell price", "export", "export price", "feed-in", "venda"],
}


class TariffTable(Model):
    buy: Price | None = None
    sell: Price | None = None
    local_fee: Charge = 0.0
    holidays: Region | None = None
    prices: str | None = None
    period: tuple[Period, ...] = ()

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
    link: tuple[Link, ...] = ()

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


def read_prices(path: Path, timezone: str, sell: float | None) -> PriceSeries:
    """A table of timestamp, buy and sell. Without a column for it, `sell` is the tariff's own."""
    from feira.files.tables import read_table

    table = read_table(
        path, PRICE_COLUMNS, required=["timestamp", "buy", *(["sell"] if sell is None else [])]
    )
    if len(table) < 2:
        raise InputError(
            "a price file needs at least two rows", file=path, remedy="For one price, use buy and sell."
        )
    if "sell" not in table and len([name for name in table.header if name]) > 2:
        cause = f"none of its columns ({', '.join(filter(None, table.header))}) is called sell"
        raise InputError(cause, file=path, remedy="Name that column sell, or keep only timestamp and buy.")
    times, buys = table.times("timestamp", timezone), table.numbers("buy")
    sells = table.numbers("sell") if "sell" in table else np.full(len(table), sell)
    if (wrong := np.maximum(np.abs(buys), np.abs(sells)) > MAX_PRICE).any():
        raise table.error(int(wrong.argmax()), f"a price is beyond the limit of {MAX_PRICE:,.0f} a kWh")
    if (wrong := sells > buys).any():
        row = int(wrong.argmax())
        raise table.error(row, f"sell ({sells[row]:g}) is above buy ({buys[row]:g})", "Are the two swapped?")

    order = np.argsort(times, kind="stable")
    steps = np.diff(times[order])
    if not steps.all():
        raise table.error(
            int(order[steps.argmin() + 1]), "this time has a price already", "Keep one row for it."
        )
    # A file may change its step for good, as markets that went from hours to quarters did, but not skip
    # one. Days and months vary in length, and a table of tariff changes is irregular by nature.
    sizes, counts = np.unique(steps, return_counts=True)
    run = np.cumsum(np.diff(steps, prepend=0) != 0)
    wrong = (steps > sizes[0]) & (np.bincount(run)[run] < 12)
    if sizes[counts.argmax()] <= 3600 and counts.max() >= 0.6 * len(steps) and wrong.any():
        row = int(order[wrong.argmax() + 1])
        raise table.error(row, "prices are missing before this row", "Add a row for each interval.")
    edges = [*times[order].tolist(), int(times.max() + steps[-1])]
    return PriceSeries(edges=tuple(edges), buy=tuple(buys[order].tolist()), sell=tuple(sells[order].tolist()))
