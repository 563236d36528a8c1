"""Net metering for a simulated community, beside its market. It takes the run's figures as plain data."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from feira.studies.credits.book import Readings
from feira.studies.credits.reader import read_present
from feira.studies.credits.study import CreditStudy, Street, study_credits
from protocol.errors import InputError


def study_meters(
    monthly: Any, *, minimum_kwh: float, credit_charge: float, present: Path | None
) -> CreditStudy:
    """`monthly` is a pandas table by member and month: `import_kwh`, `export_kwh`, `price` and `covered`."""
    units, months = (list(dict.fromkeys(monthly[key])) for key in ("member", "month"))
    taken, given, price, covered = (
        monthly.pivot(index="month", columns="member", values=name).loc[months, units].to_numpy()
        for name in ("import_kwh", "export_kwh", "price", "covered")
    )
    if not 0 <= minimum_kwh < 1e9:
        raise InputError(f"--minimum-kwh is {minimum_kwh:g}", remedy="Give 30, 50 or 100.")
    if not 0 <= credit_charge < price.min():
        cause = (
            f"a credit's charge is {credit_charge:g}, and a month's kWh costs as little as {price.min():.4g}"
        )
        raise InputError(cause, remedy="Give a --credit-charge from 0 to below the tariff's price.")
    readings = Readings(
        units, months, taken, given, minimum_kwh * covered, price, np.full_like(price, credit_charge)
    )
    return study_credits(readings, read_present(present, readings) if present else None)


def beside_market(study: CreditStudy, monthly: Any, run: Mapping[str, Any]) -> CreditStudy:
    """`run` is the summary of the market over the same period, and `monthly` also has the `utility` bill."""
    units = study.readings.units
    alone, market = (np.array([run["bills"][unit][key] for unit in units]) for key in ("alone", "market"))
    street = Street(
        name=run["name"],
        currency=run["currency"],
        generated=run["generated"],
        whole_months=bool((monthly["covered"] > 1 - 1e-9).all()),
        device_cost=alone - monthly.groupby("member")["utility"].sum().loc[units].to_numpy(),
        alone=alone,
        market=market,
        warnings=run["warnings"],
        queries=[query["text"] for query in run.get("queries", ())],
    )
    return replace(study, street=street)
