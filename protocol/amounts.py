"""Energy and money as integers, and how to divide them without losing any."""

from collections.abc import Mapping
from typing import TypeVar

MICRO = 1_000_000

Key = TypeVar("Key", str, int)


def to_wh(kwh: float) -> int:
    return round(kwh * 1000)


def to_micro(money: float) -> int:
    """Millionths of the currency. A price becomes millionths per kWh."""
    return round(money * MICRO)


def apportion(total: int, claims: Mapping[Key, int]) -> dict[Key, int]:
    """Split `total` in proportion to the claims, exactly.

    The largest remainders get the odd units, and equal ones go by key, so order never matters.

    >>> apportion(10, {"b": 1, "a": 1, "c": 1})
    {'b': 3, 'a': 4, 'c': 3}
    """
    claimed = sum(claims.values())
    if claimed == total:
        return dict(claims)
    return round_together({key: claim * total for key, claim in claims.items()}, claimed)


def round_together(numerators: Mapping[Key, int], denominator: int) -> dict[Key, int]:
    """Round each fraction up or down so that their sum, a whole number, is kept."""
    shares = {key: value // denominator for key, value in numerators.items()}
    odd = sum(numerators.values()) // denominator - sum(shares.values())
    if odd:
        for key in sorted(numerators, key=lambda key: (-(numerators[key] % denominator), key))[:odd]:
            shares[key] += 1
    return shares
