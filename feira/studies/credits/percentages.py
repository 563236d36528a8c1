"""The percentages that make the sum of all bills least.

A linear programme would hold credits back for dearer months, which the distributor never does, and knows
neither two decimals nor several charges. So percentages are judged by the book itself. A unit's bills depend
only on its own percentage. The best way to share out 100.00 among some trial values for each unit is then a
knapsack, which is solved exactly, and again around its answer until nothing improves.

Plants with lists of their own can gain by trading places, which one list at a time cannot find. They start
from the linear programme's answer. Then the programme moves all lists at once, near where they are, and two
lists also move in opposite directions. That is a local search, with no proof that it ends at the best.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from feira.studies.credits.book import WHOLE, Filing, Integers, Readings, keep_book, try_lists
from feira.studies.credits.programme import best_shares
from protocol.model import Vector

MOST_PERCENTAGES = 3000
"""With more plants times units than this, all plants file one list."""
MOST_TRADED = 300
"""With more than this, lists do not trade places, and the search has one start."""
CENT = 0.01
_MOVES = np.unique(np.geomspace(1, WHOLE, 36).round().astype(np.int64))
_TRIALS = np.concatenate([[0], -_MOVES, _MOVES])
_RELUCTANCE = 1e-7
"""The cost of moving by one hundredth, so that among equal answers the nearest wins."""


def pro_rata(readings: Readings) -> Filing:
    return one_list(readings, readings.import_kwh.sum(axis=0))


def one_list(readings: Readings, weights: Vector) -> Filing:
    return Filing(in_hundredths(weights)[None], np.zeros(len(readings.plants), dtype=np.int64))


def in_hundredths(weights: Vector) -> Integers:
    """In proportion, and adding up to the whole, by largest remainder."""
    exact = WHOLE * weights / weights.sum() if weights.any() else np.full(len(weights), WHOLE / len(weights))
    parts: Integers = np.floor(exact + 1e-9).astype(np.int64)
    parts[np.argsort(parts - exact, kind="stable")[: WHOLE - parts.sum()]] += 1
    return parts


def merged(readings: Readings, filing: Filing) -> Filing:
    """Each unit's part in the surplus of all plants together."""
    if len(filing.lists) == 1:
        return filing
    return one_list(readings, readings.surplus_kwh.sum(axis=0) @ filing.lists[filing.filed_by])


def may_file_apart(readings: Readings) -> bool:
    return len(readings.plants) * len(readings.units) <= MOST_PERCENTAGES


def best_filing(readings: Readings, present: Filing) -> Filing:
    """For a gain of less than a cent, the present lists stay, and one list is preferred to several."""
    total = partial(_total, readings)
    options, plants = [present], np.arange(len(readings.plants))
    if len(plants):
        options.append(_improved(readings, merged(readings, present)))
    if len(plants) > 1 and may_file_apart(readings):
        starts = [Filing(one.lists[one.filed_by], plants) for one in options]
        starts = sorted([min(starts, key=total), _by_programme(readings)], key=total)
        small = starts[0].lists.size <= MOST_TRADED
        options += [_improved(readings, start) for start in (starts if small else starts[:1])]
    totals = list(map(total, options))
    return next(one for one, paid in zip(options, totals, strict=True) if paid < min(totals) + CENT)


def _total(readings: Readings, filing: Filing) -> float:
    return float(keep_book(readings, filing).bill.sum())


def _improved(readings: Readings, filing: Filing) -> Filing:
    count, paid = len(filing.lists), _total(readings, filing)
    # Several lists can go on yielding crumbs to one another for long.
    enough = 1e-6 * (float(readings.bill_without.sum()) if count > 1 else 1)
    steps: list[Callable[[Readings, Filing], Filing]] = [partial(_moved, at=at) for at in range(count)]
    if count > 1 and filing.lists.size <= MOST_TRADED:
        trades = [partial(_moved, at=at, partner=(at + 1) % count) for at in range(count)]
        steps = [_by_programme, *steps, *trades]
    while True:
        before = paid
        for step in steps:
            if (total := _total(readings, moved := step(readings, filing))) < paid:
                filing, paid = moved, total
        if before - paid <= enough:
            return filing


def _moved(readings: Readings, filing: Filing, at: int, partner: int | None = None) -> Filing:
    """The best change to one list. A `partner` list takes from each unit the energy that this one adds."""
    tried = np.repeat(filing.lists[:, :, None], len(_TRIALS), axis=2)
    tried[at] = np.clip(tried[at] + _TRIALS, 0, WHOLE)
    if partner is not None:
        sizes = np.bincount(filing.filed_by, readings.surplus_kwh.sum(axis=0))
        rate, own = sizes[at] / sizes[partner], filing.lists[at, :, None]
        tried[at] = np.minimum(tried[at], own + np.minimum(tried[partner] / rate, WHOLE))
        tried[partner] = np.clip(tried[partner] - (rate * (tried[at] - own)).round(), 0, WHOLE)
    bills = np.asarray(sum(month.bill for month in try_lists(readings, filing.filed_by, tried)))
    moves = tried[at] - filing.lists[at, :, None]
    chosen = _cheapest_exchange(moves, bills - bills[:, :1] + _RELUCTANCE * np.abs(moves))
    lists = tried[:, np.arange(len(moves)), chosen]
    if partner is not None:
        lists[partner] = in_hundredths(lists[partner].astype(float))
    return Filing(lists, filing.filed_by)


def _cheapest_exchange(moves: Integers, costs: Vector) -> Integers:
    """One trial for each unit, such that the moves cancel and their costs add up to the least."""
    reach = int(np.clip(100_000 // len(moves), 500, WHOLE))
    width = 2 * reach + 1
    # The least cost of the units so far, by the sum of their moves.
    least = np.full((len(moves) + 1, width), np.inf)
    least[0, reach] = 0
    for before, after, own, prices in zip(least, least[1:], moves.tolist(), costs.tolist(), strict=False):
        for move, cost in dict(zip(own, prices, strict=True)).items():
            if abs(move) <= reach:
                to = after[max(0, move) : width + min(0, move)]
                np.minimum(to, before[max(0, -move) : width - max(0, move)] + cost, out=to)
    chosen, place = np.zeros(len(moves), dtype=np.int64), reach
    for unit in reversed(range(len(moves))):
        earlier = place - moves[unit]
        possible = (earlier >= 0) & (earlier < width) & (np.abs(moves[unit]) <= reach)
        chosen[unit] = np.where(possible, least[unit, earlier % width] + costs[unit], np.inf).argmin()
        place = int(earlier[chosen[unit]])
    return chosen


def _by_programme(readings: Readings, near: Filing | None = None) -> Filing:
    shares = best_shares(readings, keep_book(readings, near) if near else None)
    return Filing(np.array([in_hundredths(row) for row in shares]), np.arange(len(shares)))
