"""The market's rules as a community file gives them, for the testbed and for a real coordinator alike."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Self

from pydantic import Field, model_validator

from feira.files.market.price_options import Formula, PriceOptions
from feira.files.toml import toml_error
from protocol.charter import Rules, TradeLink
from protocol.model import Charge, Model, Name, Price
from protocol.tariff import Lot, PriceSeries, Region, Tariff, TariffPeriod

# These keys say how to read the prices. Nodes get only the result.
FOR_READING = ("prices", "price_options", "buy_formula", "sell_formula")


class UtilityTable(Model):
    """What a utility charges and pays."""

    buy: Price | None = None
    sell: Price | None = None
    holidays: Region | None = None
    prices: str | None = None
    price_options: PriceOptions | None = None
    buy_formula: Formula | None = None
    sell_formula: Formula | None = None
    period: tuple[TariffPeriod, ...] = ()

    @model_validator(mode="after")
    def _is_a_tariff(self) -> Self:
        for name in FOR_READING[1:]:
            if self.prices is None and getattr(self, name) is not None:
                raise ValueError(f'{name} needs a price file, as in prices = "day-ahead.csv"')
        if self.prices is None or self.period or None not in (self.buy, self.sell):
            self.with_series(None)
        return self

    def with_series(self, series: PriceSeries | None) -> Tariff:
        return Tariff(**{name: value for name, value in self if name not in FOR_READING}, series=series)

    def read(self, path: Path, timezone: str, currency: str, warn: Callable[[str], None]) -> Tariff:
        """With the prices of its file, which is named relative to the community file at `path`."""
        if not self.prices:
            return self.with_series(None)
        from feira.files.market import prices, series  # The readers take a while to import.

        options = self.price_options or PriceOptions()
        file = prices.read_prices(
            beside(path, self.prices), options, default_timezone=timezone, currency=currency
        )
        if not (options.column or self.sell_formula):
            series.refuse_unread_sell(file)
        read = series.series_of(file, self.buy_formula or self.buy, self.sell_formula or self.sell)
        converted = self.buy_formula and self.buy_formula.times != 1
        for text in (
            file.warnings
            + series.other_currency(file, None if converted else currency)
            + series.sell_above_buy(read)
        ):
            warn(f"{file.path.name}: {text}")
        return self.with_series(read)


class TariffTable(UtilityTable):
    """With what holds between all neighbours."""

    local_fee: Charge = 0.0
    local: Price | None = None


class LotTable(Lot):
    """The keys of a [[member]] that both kinds of community file have."""

    id: Name


class RulesFile(Rules):
    """The base of both kinds of community file."""

    format: int = Field(1, ge=1, le=1)
    tariff: TariffTable  # type: ignore[assignment]  # As written; `rules` reads its price file.
    tariffs: dict[Name, UtilityTable] = Field(default_factory=dict)
    member: tuple[LotTable, ...] = ()
    link: tuple[TradeLink, ...] = ()

    def rules(self, path: Path, warn: Callable[[str], None] = lambda message: None) -> Rules:
        """`warn` hears what was assumed about the price file."""
        return self.rules_with(path, self.tariff, self.tariffs, self.member, warn)

    def rules_with(
        self,
        path: Path,
        common: TariffTable,
        named: Mapping[str, UtilityTable],
        members: Iterable[LotTable],
        warn: Callable[[str], None],
    ) -> Rules:
        for index, member in enumerate(self.member):
            if member.tariff is not None and member.tariff not in self.tariffs:
                known = ", ".join(self.tariffs) or "none yet"
                remedy = f"Add a table [tariffs.NAME] for it. The file has {known}."
                cause = f"{member.id} has the unknown tariff {member.tariff!r}"
                raise toml_error(path, ("member", index, "tariff"), cause, remedy)
        latest = {member.id: Lot(tariff=member.tariff, share=member.share) for member in members}
        lots = {member: lot for member, lot in sorted(latest.items()) if lot != Lot()}
        used = sorted({lot.tariff for lot in lots.values() if lot.tariff})
        place = path, self.timezone, self.currency, warn
        own = {"named": {name: named[name].read(*place) for name in used}, "lots": lots}
        rules = Rules.model_validate(
            {name: getattr(self, name) for name in Rules.model_fields}
            | {"tariff": common.read(*place).model_copy(update=own)}
        )
        if misfit := rules.misfit():
            raise toml_error(path, *misfit)
        return rules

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
