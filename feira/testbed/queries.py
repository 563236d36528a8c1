"""The last check before a run: figures that no home has, and prices that no tariff has."""

from typing import Any

import numpy as np

from feira.files.market import plausible
from feira.files.market.plausible import Query, price_queries
from feira.files.zones import DAY, find_zone, offsets
from feira.testbed.community import Community, Member
from feira.testbed.generated import GeneratedProfile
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


def queries_about(community: Community) -> list[dict[str, Any]]:
    """As `summary.json` holds them. Generated homes, and members marked `unusual`, are not queried."""
    rules = community.rules
    found = [*price_queries(rules.tariff, rules.currency), *_about_members(community)]
    return [
        {"kind": q.kind, "member": q.values.get("member"), "text": q.text(WORDINGS), "values": q.values}
        for q in found
    ]


def _about_members(community: Community) -> list[Query]:
    measured = [m for m in community.members if m.profile and not isinstance(m.profile, GeneratedProfile)]
    zone, queries, use_kw = find_zone(community.rules.timezone), [], {}
    for member in measured:
        starts, load, pv = _hourly(member)
        if load.any():
            use_kw[member.id] = float(load.mean())
        if (
            len(starts) >= 12
            and not member.unusual
            and member.profile
            and member.profile.interval_seconds <= HOUR
        ):
            at_night = pv[np.isin((starts + offsets(starts, zone)) % DAY // HOUR, NIGHT)]
            if len(at_night) and at_night.mean() > max(0.2 * pv.mean(), LEAST_KW):
                kwh = _rounded(at_night.mean() * len(NIGHT))
                queries.append(Query("night", {"member": member.id, "kwh": kwh}))
            equal = int(np.count_nonzero((load > 0) & np.isclose(pv, load, rtol=0.005, atol=0)))
            if equal >= max(6, len(load) / 10):
                queries.append(Query("mirror", {"member": member.id, "hours": equal}))
    sizes = np.sort(list(use_kw.values()))
    for member in (member for member in measured if member.id in use_kw and not member.unusual):
        own = use_kw[member.id]
        others = np.delete(sizes, np.searchsorted(sizes, own))
        usual = float(np.median(others)) if len(others) else own
        values = {"member": member.id, "kwh": _rounded(24 * own)}
        if (own < SMALL_KW and own * APART < usual) or (own > LARGE_KW and own > APART * usual):
            queries.append(Query("apart_in_use", values | {"other": _rounded(24 * usual)}))
        elif own < LEAST_KW:
            queries.append(Query("little", values))
    return queries


def _hourly(member: Member) -> tuple[Any, Vector, Vector]:
    """The start, load and solar of each hour of the member's last year of data, as scaled."""
    profile = member.profile
    assert profile
    count = min((profile.end - profile.start) // HOUR, 366 * 24)
    first = profile.start + ((profile.end - profile.start) // HOUR - count) * HOUR
    load, pv = profile.series(first, HOUR, count) if count else (np.zeros(0), np.zeros(0))
    return first + HOUR * np.arange(count), load * member.load_scale, pv * member.pv_scale


def _rounded(value: float) -> float:
    return float(f"{value:.3g}")
