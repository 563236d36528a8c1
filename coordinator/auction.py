"""The uniform-price double auction, after Schertel (2019). All of it is in integers.

Bids go from dear to cheap and asks from cheap to dear, and match while the bid reaches the ask. Everyone
trades at the midpoint of the last matched pair. Orders of equal price share pro rata.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

Integers = NDArray[np.int64]


@dataclass(frozen=True)
class Book:
    """Orders, as columns. Agents are numbered from 0, and odd units of a tie go to the lower numbers."""

    agent: Integers
    buys: NDArray[np.bool_]
    energy: Integers
    price: Integers


class Pairs(NamedTuple):
    seller: Integers
    buyer: Integers
    energy: Integers


class Outcome(NamedTuple):
    price: int | None
    volume: int
    trades: Pairs


def crossed_orders(book: Book) -> Integers:
    """The rows of bids that reach one of their own agent's asks. `clear` expects none."""
    asks, bids = ~book.buys & (book.energy > 0), book.buys & (book.energy > 0)
    lowest_ask = np.full(book.agent.max(initial=0) + 1, np.iinfo(np.int64).max)
    np.minimum.at(lowest_ask, book.agent[asks], book.price[asks])
    return np.flatnonzero(bids & (book.price >= lowest_ask[book.agent]))


def clear(book: Book) -> Outcome:
    bids, asks = np.flatnonzero(book.buys), np.flatnonzero(~book.buys)
    bids, asks = bids[np.argsort(-book.price[bids])], asks[np.argsort(book.price[asks])]
    demand, supply = np.cumsum(book.energy[bids]), np.cumsum(book.energy[asks])

    # Down to each bid, as much can trade as is both wanted and on offer at that bid's price.
    on_offer = np.append(0, supply)[np.searchsorted(book.price[asks], book.price[bids], side="right")]
    volume = int(np.minimum(demand, on_offer).max(initial=0))
    if volume == 0:
        nothing = np.zeros(0, dtype=np.int64)
        return Outcome(None, 0, Pairs(nothing, nothing, nothing))

    last_bid = int(book.price[bids[np.searchsorted(demand, volume)]])
    last_ask = int(book.price[asks[np.searchsorted(supply, volume)]])
    at_bid, at_ask = book.price[bids] == last_bid, book.price[asks] == last_ask
    bought = _fill(book, bids[book.price[bids] > last_bid], bids[at_bid], volume)
    sold = _fill(book, asks[book.price[asks] < last_ask], asks[at_ask], volume)
    return Outcome((last_bid + last_ask) // 2, volume, _pair_off(sold, bought))


def _fill(book: Book, whole: Integers, marginal: Integers, volume: int) -> Integers:
    """By agent: the `whole` orders in full, and what is left of the volume pro rata over the `marginal`."""
    filled, claims = np.zeros((2, book.agent.max() + 1), dtype=np.int64)
    np.add.at(filled, book.agent[whole], book.energy[whole])
    np.add.at(claims, book.agent[marginal], book.energy[marginal])
    left, claimed = volume - int(filled.sum()), int(claims.sum())
    # Python's own integers take over where a product would overflow.
    products = claims.astype(np.int64 if left * claimed < 2**63 else object) * left
    shares, remainders = (products // claimed).astype(np.int64), (products % claimed).astype(np.int64)
    shares[np.argsort(-remainders, kind="stable")[: left - shares.sum()]] += 1
    return np.asarray(filled + shares)


def _pair_off(sold: Integers, bought: Integers) -> Pairs:
    """Lay sellers end to end beside buyers end to end. Each stretch where two overlap is a trade."""
    sellers, buyers = np.cumsum(sold), np.cumsum(bought)
    ends = np.sort(np.concatenate([sellers, buyers]))
    energy = np.diff(ends, prepend=0)
    ends = ends[energy > 0]
    return Pairs(np.searchsorted(sellers, ends), np.searchsorted(buyers, ends), energy[energy > 0])
