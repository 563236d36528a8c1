"""The last check before a run: figures that no home has, and prices that no tariff has."""

from collections.abc import Iterable, Iterator
from datetime import tzinfo
from typing import Any, NamedTuple

import numpy as np

from feira.files.market import plausible
from feira.files.market.plausible import Query, price_queries
from feira.files.zones import DAY, Seconds, find_zone, offsets
from protocol.charter import Rules
from protocol.model import Vector

HOUR = 3600
# A wrong unit is a factor of 1,000, and homes differ by five or so. A factory may stand among homes, so
# being far from the others counts only together with being no home's size.
APART = 200
LEAST_KW, SMALL_KW, LARGE_KW = 0.002, 0.02, 50
NIGHT = (23, 0, 1, 2)  # Dark in any season, short of the polar circles.

_CHECK = " Check its file with feira meter inspect."
WORDINGS = plausible.WORDINGS | {
    "little": "{member} uses {kwh} kWh a day, less than any home. Its unit may be wrong." + _CHECK,
    "apart_in_use": "{member} uses {kwh} kWh a day, where others use about {other}. Its unit may be wrong."
    + _CHECK,
    "night": "{member} has solar or export at night: {kwh} kWh a day between 23:00 and 03:00. A direction or "
    "the time zone may be wrong." + _CHECK,
    "mirror": "{member} has solar equal to its load in {hours} hours. One column may have been read as both."
    + _CHECK,
}


class Home(NamedTuple):
    """A member's measured hours."""

    id: str
    starts: Seconds
    load: Vector
    pv: Vector
    timed: bool  # The data are by the hour or finer, so they tell night from day.
    unusual: bool  # Counts among the others, but is not queried itself.


def queries_about(rules: Rules, homes: Iterable[Home]) -> list[dict[str, Any]]:
    """As `summary.json` holds them."""
    found = [*price_queries(rules.tariff, rules.currency), *_about_homes(homes, find_zone(rules.timezone))]
    return [
        {"kind": q.kind, "member": q.values.get("member"), "text": q.text(WORDINGS), "values": q.values}
        for q in found
    ]


def _about_homes(homes: Iterable[Home], zone: tzinfo) -> Iterator[Query]:
    use_kw, all_kw = {}, []
    for home in homes:
        if home.load.any():
            all_kw.append(float(home.load.mean()))
            if not home.unusual:
                use_kw[home.id] = all_kw[-1]
        if len(home.starts) >= 12 and home.timed and not home.unusual:
            yield from _about_solar(home, zone)
    sizes = np.sort(all_kw)
    for member, own in use_kw.items():
        others = np.delete(sizes, np.searchsorted(sizes, own))
        usual = float(np.median(others)) if len(others) else own
        values = {"member": member, "kwh": _rounded(24 * own)}
        if (own < SMALL_KW and own * APART < usual) or (own > LARGE_KW and own > APART * usual):
            yield Query("apart_in_use", values | {"other": _rounded(24 * usual)})
        elif own < LEAST_KW:
            yield Query("little", values)


def _about_solar(home: Home, zone: tzinfo) -> Iterator[Query]:
    at_night = home.pv[np.isin((home.starts + offsets(home.starts, zone)) % DAY // HOUR, NIGHT)]
    if len(at_night) and at_night.mean() > max(0.2 * home.pv.mean(), LEAST_KW):
        yield Query("night", {"member": home.id, "kwh": _rounded(at_night.mean() * len(NIGHT))})
    equal = int(np.count_nonzero((home.load > 0) & np.isclose(home.pv, home.load, rtol=0.005, atol=0)))
    if equal >= max(6, len(home.load) / 10):
        yield Query("mirror", {"member": home.id, "hours": equal})


def _rounded(value: float) -> float:
    return float(f"{value:.3g}")
