"""The legacy iteration: consumers move towards the cheaper market, in steps that halve when they circle."""

from dataclasses import dataclass, replace

import numpy as np

from coordinator.upstream.contracts.legacy_round import Round
from coordinator.upstream.contracts.market import Market
from coordinator.upstream.contracts.regimes import REGIMES, Legacy, Regime

FIRST_STEP, LAST_STEP = 0.4, 1e-5
SAME_SHARE = 1e-9
TIE = 1e-8
"""A saving below this share of the spot price moves nobody."""


@dataclass(frozen=True)
class Migration:
    rounds: list[tuple[Round, float]]
    """Each with the step by which shares could then move."""
    final: Round
    converged: bool


def find_migration(market: Market, legacy: Legacy, number: int) -> Migration:
    regime = REGIMES[number]
    market = _under(regime, market, legacy)
    start = {a.name: float(a.kind == "free") for a in market.of_kind("captive", "migrating", "free")}
    current = Round(market, legacy, regime, (legacy.given_prices or {}).get(number), start)
    seen, rounds, step = [current], list[tuple[Round, float]](), FIRST_STEP
    while step >= LAST_STEP and len(rounds) < legacy.max_iterations:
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


def is_full(at: Round) -> bool:
    return at.spare_guarantee_mw <= SAME_SHARE * at.market.size_mw


def _move(at: Round, step: float) -> dict[str, float]:
    tie = TIE * float(np.abs(at.market.spot).mean())
    moves = {
        name: min(step, 1 - at.free_shares[name]) if saving > 0 else -min(step, at.free_shares[name])
        for name, saving in at.savings.items()
        if abs(saving) > tie
    }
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
