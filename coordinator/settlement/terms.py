"""What a slot is settled on. Prices are in millionths per kWh."""

from typing import Self

from protocol.amounts import to_micro
from protocol.charter import Charter, PriceRule, SettlementRule
from protocol.model import Model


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

    @classmethod
    def of(cls, charter: Charter, slot: int, negotiated: int | None) -> Self:
        buy, sell = charter.prices.at(slot)
        return cls(
            rule=charter.settlement,
            local_price=charter.local_price,
            buy=to_micro(buy),
            sell=to_micro(sell),
            fee=to_micro(charter.tariff.local_fee),
            negotiated=negotiated,
        )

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

    def repriced(self, buy: int, sell: int, fee: int) -> Self:
        """Where the mistake left no spread, the market found no price, and the meters must give one."""
        changes: dict[str, object] = {"buy": buy, "sell": sell, "fee": fee}
        if self.agreed_within is None and self.sell < self.top:
            changes["agreed_within"] = self.sell, self.top
        elif self.agreed_within is None:
            changes |= {"negotiated": None, "unmetered_wh": 0, "price": None}
        return self.model_copy(update=changes)
