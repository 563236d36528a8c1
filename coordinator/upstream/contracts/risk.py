"""How an agent values an uncertain payoff: rho = lambda * mean + (1 - lambda) * CVaR."""

from dataclasses import dataclass

import numpy as np

from coordinator.upstream.contracts.programme import Floats, Programme


@dataclass(frozen=True)
class Attitude:
    lambda_: float
    """1 is risk-neutral, 0 most averse."""
    alpha: float
    probabilities: Floats

    @property
    def averse(self) -> bool:
        return self.lambda_ < 1 and self.alpha > 0

    def cvar(self, payoffs: Floats) -> float:
        """The mean of the lowest 1 - alpha of the payoffs, splitting the scenario on the boundary."""
        order = np.argsort(payoffs)
        tail = np.diff(np.minimum(np.cumsum(self.probabilities[order]), 1 - self.alpha), prepend=0)
        return float(tail @ payoffs[order] / tail.sum())

    def value(self, payoffs: Floats) -> float:
        return self.lambda_ * float(self.probabilities @ payoffs) + (1 - self.lambda_) * self.cvar(payoffs)


@dataclass(frozen=True)
class Payoff:
    """`base + slopes @ x` in each scenario, for decisions x between their bounds."""

    attitude: Attitude
    base: Floats
    slopes: Floats
    lower: Floats
    upper: Floats

    def value(self, decisions: Floats) -> float:
        return self.attitude.value(self.base + self.slopes @ decisions)


def welfare_programme(payoffs: list[Payoff]) -> tuple[Programme, list[slice], int]:
    """Maximises the sum of the agents' rho. Also returns where each one's decisions are, and the total.

    An averse agent has one more decision, its value at risk a, and then
    CVaR = a - sum_s P_s * max(0, a - Z_s) / (1 - alpha).
    """
    gain: list[float] = []
    lower: list[float] = []
    upper: list[float] = []
    places = []
    for payoff in payoffs:
        attitude = payoff.attitude
        places.append(slice(len(gain), len(gain) + len(payoff.lower)))
        gain.extend((attitude.lambda_ if attitude.averse else 1) * attitude.probabilities @ payoff.slopes)
        lower.extend(payoff.lower)
        upper.extend(payoff.upper)
        if attitude.averse:
            gain.append(1 - attitude.lambda_)
            lower.append(-np.inf)
            upper.append(np.inf)
    programme = Programme(np.array(gain), np.array(lower), np.array(upper))
    for payoff, place in zip(payoffs, places, strict=True):
        attitude = payoff.attitude
        if attitude.averse:
            rows = np.column_stack([payoff.slopes, -np.ones(len(payoff.base))])
            penalty = (1 - attitude.lambda_) * attitude.probabilities / (1 - attitude.alpha)
            programme.add_shortfalls(rows, -payoff.base, penalty, first=place.start)
    return programme, places, len(gain)


def best_position(
    attitude: Attitude, base: Floats, slope: Floats, lower: float, upper: float
) -> tuple[float, float]:
    """The smallest x between the bounds that maximises rho(base + slope * x), and that rho."""
    unit = float(max(np.abs(base).mean(), np.abs(slope).mean())) or 1.0
    payoff = Payoff(attitude, base / unit, slope[:, None] / unit, np.array([lower]), np.array([upper]))
    programme, _, size = welfare_programme([payoff])
    best = programme.solve().decisions
    best.settle_lowest(np.eye(size)[0])
    position = float(np.clip(best.point[0], lower, upper))
    return position, attitude.value(base + slope * position)
