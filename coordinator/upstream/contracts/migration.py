"""The legacy iteration: consumers move towards the cheaper market, in steps that halve when they circle.

That alone can miss an equilibrium in two ways. Consumers who nearly agree trade places by one small step at
a time. And the contract price jumps with the load, so that the equilibrium may need a price from within a
jump. So when the steps drift, or end with a consumer discontent, a search on ever finer grids takes over.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from coordinator.upstream.contracts.legacy_round import Round
from coordinator.upstream.contracts.market import Market
from coordinator.upstream.contracts.programme import Floats
from coordinator.upstream.contracts.regimes import REGIMES, Legacy, Regime
from coordinator.upstream.contracts.simplicial import Point, mixture_at_rest

FIRST_STEP, LAST_STEP = 0.4, 1e-5
SAME_SHARE = 1e-9
TIE = 1e-8
"""A saving below this share of the spot price moves nobody."""
INDIFFERENT = 2e-4
"""The iteration's last step can leave a saving of this share of the price unused."""
PATIENCE = 8
"""More rounds than this at one step are a drift."""
MOST_STEPS = 70
GRIDS = [2 * 4**level for level in range(1, 12)]
"""Cells along each share. On the last, a jump is placed well within the proof's tolerance."""


@dataclass(frozen=True)
class Migration:
    rounds: list[tuple[Round, float]]
    """Each with the step by which shares could then move, or the width of its grid's cells."""
    final: Round
    converged: bool


def find_migration(market: Market, legacy: Legacy, number: int) -> Migration:
    regime = REGIMES[number]
    market = _under(regime, market, legacy)
    start = {a.name: float(a.kind == "free") for a in market.of_kind("captive", "migrating", "free")}
    stepped = _step(Round(market, legacy, regime, (legacy.given_prices or {}).get(number), start))
    if stepped.converged and is_settled(stepped.final):
        return stepped
    rounds, final = list(stepped.rounds), stepped.final
    for found, width in _search(final):
        if len(rounds) == legacy.max_iterations:
            return Migration(rounds, final, False)
        rounds.append((final := found, width))
    return Migration(rounds, final, True)


def _step(current: Round) -> Migration:
    seen, rounds, step = [current], list[tuple[Round, float]](), FIRST_STEP
    while step >= LAST_STEP and len(rounds) < min(current.legacy.max_iterations, MOST_STEPS):
        if len(rounds) >= PATIENCE and rounds[-PATIENCE][1] == step:
            break
        rounds.append((current, step))
        shares = _move(current, step)
        earlier = next((one for one in seen if _same(one.free_shares, shares)), None)
        if earlier is None:
            current = replace(current, free_shares=shares)
            seen.append(current)
        else:
            current, step = earlier, step / 2
    converged = step < LAST_STEP
    return Migration(rounds, _between(current, rounds[-1][0]) if converged else current, converged)


def _search(start: Round) -> Iterator[tuple[Round, float]]:
    """The answer on each grid. It is sought among the shares wished for, which guarantee may cut short."""
    names, unit = list(start.savings), 10 * _price_scale(start)
    wishes = np.array([start.free_shares[name] for name in names])

    @cache
    def round_at(wished: Point) -> Round:
        moves = {name: share - start.free_shares[name] for name, share in zip(names, wished, strict=True)}
        return replace(start, free_shares=_moved(start, moves))

    def gains(wished: Point) -> Floats:
        return np.array([max(-1.0, min(1.0, saving / unit)) for saving in round_at(wished).savings.values()])

    for cells in GRIDS:
        mixture = mixture_at_rest(gains, wishes, cells, most_pivots=200 * (len(names) + 1) ** 2)
        if mixture is None:
            return
        mean = np.array([*mixture.values()]) @ np.array([*mixture])
        # The price can jump as the first sliver of a load arrives, and the sliver is then no more than that.
        wishes = np.where(np.abs(mean - mean.round()) < 1 / GRIDS[-1], mean.round(), mean)
        plain = round_at(tuple(wishes.tolist()))
        if largest_saving(plain) <= 10 * TIE * _price_scale(plain):
            yield plain, 1 / cells
            return
        sides = tuple((round_at(point), weight) for point, weight in mixture.items())
        yield plain if cells < GRIDS[-1] or is_settled(plain) else replace(plain, sides=sides), 1 / cells


def _between(last: Round, before: Round) -> Round:
    """The last two rounds lie on either side of an interior answer; this is where the saving crosses zero."""
    candidates = [last, before]
    for name, saving in last.savings.items():
        if -np.inf < saving * before.savings[name] < 0:
            part = saving / (saving - before.savings[name])
            shares = {key: at + part * (before.free_shares[key] - at) for key, at in last.free_shares.items()}
            candidates.append(replace(last, free_shares=shares))
            break
    return min(candidates, key=largest_saving)


def unused_savings(at: Round) -> dict[str, float]:
    """Per MWh, for each consumer that prefers the other market and is free to go there."""
    full = is_full(at)
    return {
        name: saving
        for name, saving in at.savings.items()
        if (saving > 0 and at.free_shares[name] < 1 and not full) or (saving < 0 and at.free_shares[name] > 0)
    }


def largest_saving(at: Round) -> float:
    return max(map(abs, unused_savings(at).values()), default=0.0)


def is_settled(at: Round) -> bool:
    return largest_saving(at) <= INDIFFERENT * _price_scale(at)


def _price_scale(at: Round) -> float:
    return max(abs(at.price), abs(at.market.mean_spot)) or 1.0


def is_full(at: Round) -> bool:
    return at.spare_guarantee_mw <= SAME_SHARE * at.market.size_mw


def _move(at: Round, step: float) -> dict[str, float]:
    tie = TIE * float(np.abs(at.market.spot).mean())
    moves = {
        name: min(step, 1 - at.free_shares[name]) if saving > 0 else -min(step, at.free_shares[name])
        for name, saving in at.savings.items()
        if abs(saving) > tie
    }
    return _moved(at, moves)


def _moved(at: Round, moves: dict[str, float]) -> dict[str, float]:
    """Moves towards the free market shrink pro rata, until there is guarantee for them."""
    moved_mw = [moves.get(agent.name, 0.0) * at.market.average(agent.power_mw) for agent in at.consumers]
    leaving_mw = sum(mw for mw in moved_mw if mw > 0)
    room_mw = at.spare_guarantee_mw - sum(mw for mw in moved_mw if mw < 0)
    if leaving_mw > room_mw:
        moves = {name: move * room_mw / leaving_mw if move > 0 else move for name, move in moves.items()}
    return {name: _snap(share + moves.get(name, 0.0)) for name, share in at.free_shares.items()}


def _snap(share: float) -> float:
    """0.4 + 0.4 + 0.2 must be all of the load, or rounding would leave a sliver to bear the tariff."""
    return float(round(share)) if abs(share - round(share)) < 1e-12 else share


def _same(shares: dict[str, float], others: dict[str, float]) -> bool:
    return all(abs(share - others[name]) <= SAME_SHARE for name, share in shares.items())


def _under(regime: Regime, market: Market, legacy: Legacy) -> Market:
    if regime.lifts_cap:
        return replace(market, cap=False)
    guarantee_mw = sum(agent.guarantee_mw for agent in market.of_kind("generator"))
    if not (regime.more_guarantee and market.cap and 0 < guarantee_mw < np.inf):
        return market
    extra_mw = legacy.extra_guarantee_mw
    if extra_mw is None:
        eligible = [agent for agent in market.of_kind("migrating", "free") if not market.is_captive(agent)]
        extra_mw = max(0.0, legacy.mw + sum(market.average(a.power_mw) for a in eligible) - guarantee_mw)
    factor = 1 + extra_mw / guarantee_mw
    return replace(
        market, agents=tuple(replace(a, guarantee_mw=a.guarantee_mw * factor) for a in market.agents)
    )
