"""Generated scenarios, loosely like Brazil's, for examples and benchmarks. They are not forecasts.

One persistent wetness drives everything: when it is dry, hydro produces less and the spot price is high.
"""

from dataclasses import dataclass

import numpy as np

from coordinator.upstream.contracts.programme import Floats

SPOT_FLOOR, SPOT_CAP = 39.68, 559.75
"""Brazil's limits on the spot price in 2020, in R$/MWh."""
MONTH_HOURS = 24.0 * np.array([31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31])
BLOCK_HOURS = {"night": 11, "day": 10, "peak": 3}
"""Hours of each day."""


@dataclass(frozen=True)
class Generated:
    periods: list[str]
    hours: Floats
    demand: Floats
    """By period, with an average of 1."""
    series: dict[str, Floats]
    """By scenario and period."""


def monthly(scenarios: int, seed: int) -> Generated:
    """`spot` in R$/MWh, and `hydro`, `wind`, `solar` and `biomass` with an average of 1 MW."""
    random = np.random.default_rng(seed)
    wet, breeze, sun = (_persistent(random, scenarios, memory) for memory in (0.9, 0.5, 0.3))
    noise = random.standard_normal((scenarios, 12))
    spot = 85 * np.exp(-0.85 * wet + 0.15 * noise + 0.15 * _season(9))
    outputs = {
        "hydro": np.exp(0.1 * wet + 0.08 * _season(3)),
        "wind": np.exp(0.08 * breeze - 0.02 * wet + 0.2 * _season(9)),
        "solar": np.exp(0.04 * sun + 0.08 * _season(11)),
        "biomass": np.tile(1 + 0.5 * _season(8), (scenarios, 1)),
    }
    series = {name: output / _mean(output, MONTH_HOURS) for name, output in outputs.items()}
    demand = 1 + 0.05 * _season(2)
    return Generated(
        periods=[str(month) for month in range(1, 13)],
        hours=MONTH_HOURS,
        demand=demand / _mean(demand, MONTH_HOURS),
        series={"spot": np.clip(spot, SPOT_FLOOR, SPOT_CAP), **series},
    )


def by_block(scenarios: int, seed: int) -> Generated:
    """The same weather in three load blocks a month, as shares of installed capacity."""
    months = monthly(scenarios, seed)
    hours = np.outer(MONTH_HOURS, list(BLOCK_HOURS.values())).ravel() / 24

    def shaped(values: Floats, mean: float, profile: list[float]) -> Floats:
        blocks = np.repeat(values, 3, axis=-1) * np.tile(profile, 12)
        return np.asarray(blocks * (mean / _mean(blocks, hours)))

    # The mean, and the profile over night, day and peak. Reservoirs let hydro follow most of the load.
    shapes = {
        "hydro": (0.5, [0.82, 1.08, 1.32]),
        "wind": (0.56, [1.1, 0.9, 1.0]),
        "solar": (0.27, [0.0, 1.0, 0.02]),
        "biomass": (0.5, [1.0, 1.0, 1.0]),
    }
    return Generated(
        periods=[f"{month} {block}" for month in months.periods for block in BLOCK_HOURS],
        hours=hours,
        demand=shaped(months.demand, 1.0, [0.88, 1.07, 1.2]),
        series={name: np.minimum(shaped(months.series[name], *shape), 1) for name, shape in shapes.items()},
    )


def _persistent(random: np.random.Generator, scenarios: int, memory: float) -> Floats:
    values = random.standard_normal((scenarios, 12))
    for month in range(1, 12):
        values[:, month] = memory * values[:, month - 1] + np.sqrt(1 - memory**2) * values[:, month]
    return values


def _season(highest_month: int) -> Floats:
    return np.cos(2 * np.pi * (np.arange(1.0, 13) - highest_month) / 12)


def _mean(values: Floats, hours: Floats) -> float:
    return float(np.mean(values @ hours) / hours.sum())
