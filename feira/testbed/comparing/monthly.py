"""What each member's meter would count in each calendar month, with no market."""

import calendar
from datetime import timedelta

import numpy as np
import pandas as pd

from feira.testbed.period import Period
from feira.testbed.yardsticks import left_alone


def monthly_readings(period: Period) -> pd.DataFrame:
    """A row for each member and month, with every device serving its own home.

    `price` is the average on what the member imported, and `utility` its bill at the tariff. `covered` is
    the part of the month's days that lies in the period.
    """
    step = period.calendar.slot_seconds
    days = [period.calendar.local(slot).date() for slot in range(period.start, period.end, step)]
    firsts = sorted({day.replace(day=1) for day in days})
    months = (
        np.searchsorted([first.toordinal() for first in firsts], [day.toordinal() for day in days], "right")
        - 1
    )
    lengths = [
        period.calendar.midnight(first + timedelta(days=calendar.monthrange(first.year, first.month)[1]))
        - period.calendar.midnight(first)
        for first in firsts
    ]
    slots, rows = np.bincount(months), []
    for member in period.community.members:
        (buy, sell), left = period.prices_of(member), left_alone(member, period)
        taken, given = left.import_wh / 1000, left.export_wh / 1000
        imported, paid = np.bincount(months, taken), np.bincount(months, taken * buy)
        columns = {
            "member": member.id,
            "month": [f"{first:%Y-%m}" for first in firsts],
            "import_kwh": imported,
            "export_kwh": np.bincount(months, given),
            "price": np.divide(paid, imported, out=np.bincount(months, buy) / slots, where=imported > 0),
            "utility": paid - np.bincount(months, given * sell),
            "covered": slots * step / np.array(lengths),
        }
        rows.append(pd.DataFrame(columns))
    return pd.concat(rows, ignore_index=True)
