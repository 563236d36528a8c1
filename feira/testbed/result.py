"""What a run of the testbed leaves behind."""

from dataclasses import dataclass, field
from typing import Any

import pandas as pd


@dataclass(frozen=True)
class Result:
    """The outcome of `simulate` or `clear`. Timestamps are in the community's time zone.

    `summary` is `summary.json`.

    `slots` is `slots.csv`, one row per member and slot: timestamp, member, load_kwh, pv_kwh,
    curtailed_kwh, elastic_kwh, generator_kwh, battery_kwh, stored_kwh, net_kwh, local_kwh, price, amount,
    car_kwh, heater_kwh, import_kwh, export_kwh.

    `market` has one row per slot: timestamp, buy, sell, price, scarcity_price (what a grid limit added to
    the planning price), net_kwh, local_kwh, import_kwh and export_kwh (with the utility), breach_kw (past
    a grid limit; negative for exports) and rounds (the most that one of the slot's negotiations took).

    `trades` has the energy that the meters bore out of agreed trades, summed over the run: seller, buyer,
    energy_kwh. It is empty where all local energy was pooled.

    `convergence` follows the run's longest negotiation: round, and residual, which falls to zero as the
    parties agree. It is empty under the auction.

    `details` has the tables `orders`, `trades` and `forecasts`, slot by slot, if the run was asked for them.
    """

    summary: dict[str, Any]
    slots: pd.DataFrame
    market: pd.DataFrame
    trades: pd.DataFrame
    convergence: pd.DataFrame
    details: dict[str, pd.DataFrame] = field(default_factory=dict)
