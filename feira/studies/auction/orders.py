"""Order books in tables, and clearing them."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from coordinator import auction
from feira.files.tabular.tables import Table, read_table

# A table is cleared in millionths of a kWh. Prices count halves of millionths, so a midpoint is exact.
ENERGY_UNIT, PRICE_UNIT = 1_000_000, 2_000_000
LARGEST = 1e9

COLUMNS = {
    "agent": ["member", "agente", "participant", "name"],
    "side": ["lado", "type", "tipo"],
    "energy_kwh": ["energy", "kwh", "quantity", "quantity_kwh", "energia", "energia_kwh", "quantidade"],
    "price": ["preço", "price_per_kwh"],
    "slot": ["hour", "timestamp", "time", "period", "hora", "período"],
    "date": ["day", "data", "dia"],
    "scenario": ["cenário"],
}
BUYS = dict.fromkeys(["buy", "bid", "compra"], True) | dict.fromkeys(["sell", "ask", "venda"], False)


@dataclass(frozen=True)
class ClearedBook:
    """One slot's auction. `keys` holds its scenario, date and slot, if the table has such columns."""

    keys: dict[str, str]
    agents: list[str]
    book: auction.Book
    outcome: auction.Outcome

    @property
    def price(self) -> float | None:
        return None if self.outcome.price is None else self.outcome.price / PRICE_UNIT

    @property
    def volume_kwh(self) -> float:
        return self.outcome.volume / ENERGY_UNIT

    @property
    def trades(self) -> list[dict[str, Any]]:
        rows = zip(*(column.tolist() for column in self.outcome.trades), strict=True)
        return [
            {"buyer": self.agents[b], "seller": self.agents[s], "energy_kwh": e / ENERGY_UNIT}
            for s, b, e in rows
        ]

    def curve(self, *, buys: bool) -> Any:
        """One side's orders, as rows of price and kWh."""
        side = self.book.buys == buys
        return np.column_stack([self.book.price[side] / PRICE_UNIT, self.book.energy[side] / ENERGY_UNIT])

    def summary(self) -> dict[str, Any]:
        return {**self.keys, "price": self.price, "volume_kwh": self.volume_kwh, "trades": self.trades}


def clear_orders(path: str | Path) -> list[ClearedBook]:
    """Clear a table of agent, side, energy_kwh and price: one book, or one for each slot that it names."""
    table = read_table(path, COLUMNS, required=["agent", "side", "energy_kwh", "price"])
    names, buys, energy, price = (
        _filled(table, "agent"),
        _sides(table),
        table.numbers("energy_kwh"),
        table.numbers("price"),
    )
    if (wrong := energy < 0).any():
        row = int(wrong.argmax())
        raise table.error(
            row, f"energy_kwh is negative ({energy[row]:g})", "Give the direction in the side column."
        )
    if (wrong := (np.abs(price) > LARGEST) | (np.cumsum(energy) > 1000 * LARGEST) | (energy > LARGEST)).any():
        raise table.error(int(wrong.argmax()), "the price or the energy is past the limit of a billion")
    units, ticks = (
        np.rint(energy * ENERGY_UNIT).astype(np.int64),
        2 * np.rint(price * PRICE_UNIT / 2).astype(np.int64),
    )

    keys = [name for name in ("scenario", "date", "slot") if name in table]
    groups: dict[tuple[str, ...], list[int]] = {} if keys and len(table) else {(): list(range(len(table)))}
    for row, key in enumerate(zip(*(_filled(table, name) for name in keys), strict=True)):
        groups.setdefault(key, []).append(row)

    cleared = []
    for key, rows in groups.items():
        agents = sorted({names[row] for row in rows})
        number = {name: index for index, name in enumerate(agents)}
        book = auction.Book(
            np.array([number[names[row]] for row in rows], dtype=np.int64),
            buys[rows],
            units[rows],
            ticks[rows],
        )
        if (crossed := auction.crossed_orders(book)).size:
            row = rows[crossed[0]]
            ask = min(
                (r for r in rows if names[r] == names[row] and not buys[r] and units[r]),
                key=price.__getitem__,
            )
            cause = f"{names[row]} bids {price[row]:g}, at or above its own ask of {price[ask]:g}"
            cause += f" on line {table.lines[ask]}"
            raise table.error(row, cause, "Nobody may trade with themselves.")
        cleared.append(ClearedBook(dict(zip(keys, key, strict=False)), agents, book, auction.clear(book)))
    return cleared


def _filled(table: Table, column: str) -> list[str]:
    texts = table.text(column)
    if "" in texts:
        raise table.error(texts.index(""), f"{column} is empty", "Fill it in on every row.")
    return texts


def _sides(table: Table) -> Any:
    texts = table.text("side")
    meaning = {text: BUYS.get(text.lower()) for text in set(texts)}
    sides = [meaning[text] for text in texts]
    if None in sides:
        row = sides.index(None)
        raise table.error(row, f"unknown side {texts[row][:40]!r}", "Write buy or sell.")
    return np.array(sides, dtype=bool)
