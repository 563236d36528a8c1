"""What a slot is settled on. Prices are in millionths per kWh."""

from collections.abc import Iterable
from typing import NamedTuple, Self

from pydantic import Field

from protocol.amounts import to_micro, to_wh
from protocol.charter import Charter, PriceRule, SettlementRule
from protocol.model import Model
from protocol.sharing import Scheme, Sharing
from protocol.tariff import SlotPrices


class Rates(NamedTuple):
    """What the tariff gives a slot. The fields are those of `Terms`."""

    buy: int
    sell: int
    fee: int
    local: int | None
    own: dict[str, tuple[int, int]]
    shares: dict[str, int]

    @classmethod
    def of(cls, prices: SlotPrices, slot: int) -> Self:
        def at(prices: SlotPrices) -> tuple[int, int]:
            buy, sell = prices.at(slot)
            return to_micro(buy), to_micro(sell)

        tariff, named = prices.tariff, {name: at(each) for name, each in prices.named.items()}
        lots = sorted(tariff.lots.items())
        return cls(
            *at(prices),
            to_micro(tariff.local_fee),
            None if tariff.local is None else to_micro(tariff.local),
            {member: named[lot.tariff] for member, lot in lots if lot.tariff},
            {member: to_micro(lot.share) for member, lot in lots if lot.share},
        )


class Terms(Model):
    rule: SettlementRule
    local_price: PriceRule
    buy: int
    sell: int
    fee: int
    negotiated: int | None = None
    unmetered_wh: int = 0  # What members' proposals add to the meters' balance: see `price.unmetered`.
    price: int | None = None  # Of pooled energy. It is frozen when the slot is first settled.
    agreed_within: tuple[int, int] | None = None  # After a repricing: the range that the market had seen.
    local: int | None = None  # The fixed price.
    own: dict[str, tuple[int, int]] = Field(
        default_factory=dict
    )  # Buy and sell, where they are a member's own.
    scheme: Scheme = "pooled"
    shares: dict[str, int] = Field(default_factory=dict)  # In millionths.
    rounds: int = 1
    step_wh: int = 1
    main_meter: str | None = None
    peak_charge: int = 0
    split: dict[str, int] | None = None  # The Wh that each received, by the grid operator's own account.
    # Members without a node whose readings have yet to come, and the net Wh that was forecast for them.
    awaited: dict[str, int] = Field(default_factory=dict)

    @classmethod
    def of(cls, charter: Charter, slot: int, negotiated: int | None) -> Self:
        terms = cls.under(
            charter.settlement, charter.local_price, charter.sharing, Rates.of(charter.prices, slot)
        )
        return terms.model_copy(update={"negotiated": negotiated})

    @classmethod
    def under(cls, rule: SettlementRule, local_price: PriceRule, sharing: Sharing, rates: Rates) -> Self:
        return cls(
            rule=rule,
            local_price=local_price,
            **rates._asdict(),
            scheme=sharing.scheme,
            rounds=sharing.rounds,
            step_wh=to_wh(sharing.step_kwh),
            main_meter=sharing.main_meter,
            peak_charge=to_micro(sharing.peak_charge),
        )

    @property
    def rates(self) -> Rates:
        return Rates(self.buy, self.sell, self.fee, self.local, self.own, self.shares)

    @property
    def takes_trades(self) -> bool:
        return self.scheme == "pooled" and self.local_price != "fixed" and not self.own and self.split is None

    def rates_of(self, member: str) -> tuple[int, int]:
        """Buy and sell."""
        return self.own.get(member) or (self.buy, self.sell)

    def top_of(self, member: str) -> int:
        return self.rates_of(member)[0] - self.fee

    def between(self, buyers: Iterable[str], sellers: Iterable[str]) -> Self:
        """With the one tariff whose range of prices suits all of these."""
        if not self.own:
            return self
        buy = min((self.rates_of(member)[0] for member in buyers), default=self.buy)
        sell = max((self.rates_of(member)[1] for member in sellers), default=self.sell)
        return self.model_copy(update={"buy": buy, "sell": sell})

    @property
    def top(self) -> int:
        """The most that a buyer can pay a neighbour without loss."""
        return self.buy - self.fee

    def hold(self, price: int) -> int:
        """The nearest price at which neither side is worse off than with the utility."""
        return max(min(price, self.top), self.sell)

    def placed(self, price: int) -> int:
        """A price that the market found under a mistaken tariff keeps its place within the spread."""
        if self.agreed_within is None:
            return price
        low, high = self.agreed_within
        return self.sell + (price - low) * (self.top - self.sell) // (high - low)

    def as_agreed(self) -> Self:
        """With the range that the market had seen, in which `negotiated` and `price` stand."""
        if self.agreed_within is None:
            return self
        low, high = self.agreed_within
        return self.model_copy(update={"sell": low, "buy": high, "fee": 0, "agreed_within": None})

    def repriced(self, rates: Rates) -> Self:
        """Where the mistake left no spread, or members had no common one, the meters must give the price."""
        changes: dict[str, object] = rates._asdict()
        if self.own or rates.own or (self.agreed_within is None and self.sell >= self.top):
            changes |= {"negotiated": None, "unmetered_wh": 0, "price": None, "agreed_within": None}
        elif self.agreed_within is None:
            changes["agreed_within"] = self.sell, self.top
        if self.local_price == "fixed":
            changes |= {"price": None, "agreed_within": None}
        return self.model_copy(update=changes)
