"""Turns what a run did into its tables and its summary."""

from typing import Any

import numpy as np
import pandas as pd

from coordinator.intake import CONNECTION_MARGIN
from coordinator.settlement.slot import Entry
from feira.testbed import utility
from feira.testbed.details import detail_tables
from feira.testbed.homes.needs import needs
from feira.testbed.house import FINE_SECONDS, House
from feira.testbed.journal import Journal
from feira.testbed.period import Period
from feira.testbed.result import Result
from feira.testbed.yardsticks import Yardsticks, private_cost
from node.devices import KINDS
from protocol.amounts import MICRO
from protocol.model import Vector

LATER = "car", "water_heater"  # Their columns follow those of the first release, which keep their places.
WORSE_OFF = 0.01
BREACH_TOLERANCE = 0.01  # Of the limit. A negotiation is only nearly exact.


def score(
    period: Period,
    journal: Journal,
    houses: dict[str, House],
    yardsticks: Yardsticks,
    *,
    mechanism: str,
    rebalance: bool,
    known_future: bool = False,
) -> Result:
    times = pd.to_datetime(
        period.start + np.arange(period.slots) * period.calendar.slot_seconds, unit="s", utc=True
    )
    times = times.tz_convert(period.calendar.zone)
    books = {name: journal.entries[:, :, index] for index, name in enumerate(Entry._fields)}
    books["amount"] = books["local"] + books["fee"] + books["utility"]
    slots = _slots(period, times, journal, books, list(houses.values()))
    market = _market(period, times, journal, books)
    summary = {"mechanism": mechanism, "members": len(houses), "slots": period.slots}
    rounds = journal.rounds or [1 if mechanism == "auction" else 0]
    summary |= {"rounds": {"mean": round(float(np.mean(rounds)), 2), "max": max(rounds)}, "seconds": 0.0}
    summary |= _costs(period, books, houses, yardsticks, float(journal.unexplained.sum()) / MICRO)
    summary |= _setting(period, rebalance) | _energy(slots, market) | _grid(period, market, mechanism)
    summary["needs"] = needs(
        (run for house in houses.values() for run in house.runs()), period.interval_seconds / 3600
    )
    summary["queries"] = period.community.queries()
    summary |= {
        "known_future": known_future,
        "upper_estimate": _sees_ahead(period, rebalance, known_future),
        "dropped": dict(journal.dropped),
        "warnings": _warnings(period, summary) + _past_connections(period, books),
    }
    trades = [(seller, buyer, wh / 1000) for (seller, buyer), wh in sorted(journal.traded_wh.items())]
    return Result(
        summary,
        slots,
        market,
        pd.DataFrame(trades, columns=["seller", "buyer", "energy_kwh"]),
        pd.DataFrame({"round": np.arange(len(journal.longest)) + 1, "residual": journal.longest}),
        detail_tables(period, journal, slots) if journal.detailed else {},
    )


def _slots(
    period: Period, times: Any, journal: Journal, books: dict[str, Any], houses: list[House]
) -> pd.DataFrame:
    def summed(rows: list[Vector]) -> Any:
        return np.reshape(rows, (len(houses), period.slots, period.beats)).sum(axis=2)

    def device(name: str) -> Any:
        return summed([house.energy.get(name, np.zeros_like(house.net)) for house in houses])

    columns = {
        "load_kwh": summed([house.data[0] for house in houses]),
        "pv_kwh": summed([house.data[1] for house in houses]),
        **{
            kind.column: kind.sign * device(name)
            for name, kind in reversed(KINDS.items())
            if name not in LATER
        },
        "stored_kwh": np.array([house.stored[period.beats - 1 :: period.beats] for house in houses]),
        "net_kwh": (books["import_wh"] - books["export_wh"]) / 1000,
        "local_kwh": (books["bought_wh"] - books["sold_wh"]) / 1000,
        "price": np.tile(journal.price, (len(houses), 1)),
        "amount": books["amount"] / MICRO,
        **{KINDS[name].column: device(name) for name in LATER},
        "import_kwh": books["import_wh"] / 1000,
        "export_kwh": books["export_wh"] / 1000,
    }
    names = [member.id for member in period.community.members]
    keys = {"timestamp": times.repeat(len(names)), "member": names * period.slots}
    return pd.DataFrame(keys | {name: values.T.ravel().round(6) + 0.0 for name, values in columns.items()})


def _market(period: Period, times: Any, journal: Journal, books: dict[str, Any]) -> pd.DataFrame:
    grid, (buy, sell) = period.community.rules.grid, period.prices
    taken, given, local = (books[name].sum(axis=0) / 1000 for name in ("import_wh", "export_wh", "bought_wh"))
    power, breach = (taken - given) / period.calendar.slot_hours, np.zeros(period.slots)
    rounding_kw = len(period.community.members) / 2000 / period.calendar.slot_hours
    for sign, limit in ((1, grid.import_limit_kw), (-1, grid.export_limit_kw)):
        if limit is not None:
            past = sign * power - limit
            breach += sign * np.where(past > max(BREACH_TOLERANCE * limit, rounding_kw), past, 0.0)
    local = np.minimum(local, np.minimum(taken, given))  # A contract may pass the meters.
    columns = {
        "buy": buy,
        "sell": sell,
        "price": journal.price,
        "scarcity_price": journal.scarcity,
        "net_kwh": taken - given,
        "local_kwh": local,
        "import_kwh": taken - local,
        "export_kwh": given - local,
        "breach_kw": breach,
    }
    rounded = {name: values.round(6) + 0.0 for name, values in columns.items()}
    return pd.DataFrame({"timestamp": times, **rounded, "rounds": journal.slot_rounds})


def _costs(
    period: Period,
    books: dict[str, Any],
    houses: dict[str, House],
    yardsticks: Yardsticks,
    unexplained: float,
) -> dict[str, Any]:
    bills, peak = {}, utility.peak_charge(period, (house.net for house in houses.values()))
    common = utility.by_imports(
        peak + unexplained, dict(zip(houses, books["import_wh"].sum(axis=1).tolist(), strict=True))
    )
    for row, member in enumerate(period.community.members):
        own = private_cost(member, period, houses[member.id].energy) + common[member.id]
        paid, utility_only = (
            float(books[name][row].sum(dtype=float)) / MICRO for name in ("amount", "utility_only")
        )
        bill = {
            "market": paid + own,
            "utility_only": utility_only + own,
            "alone": yardsticks.alone[member.id],
        }
        bill["unsteered"] = yardsticks.unsteered[member.id] if yardsticks.unsteered else bill["market"]
        bills[member.id] = {name: round(value, 6) for name, value in bill.items()}
    market, alone, unsteered = (
        sum(bill[name] for bill in bills.values()) for name in ("market", "alone", "unsteered")
    )
    best, optimised = yardsticks.best, yardsticks.alone_optimised
    # Meters count whole Wh, so a gain smaller than that rounding is none.
    noise = 1e-6 * abs(alone) + 1e-3 * float(np.abs(period.prices).mean()) * np.sqrt(books["amount"].size)

    def share(part: float, reference: float | None) -> float | None:
        return (
            None
            if best is None or reference is None or reference - best <= noise
            else round(part / (reference - best), 6)
        )

    captured = share(alone - market, alone)
    cost = {
        "market": market,
        "alone": alone,
        "unsteered": unsteered,
        "alone_optimised": optimised,
        "best": best,
    }
    return {
        "cost": {name: None if value is None else round(value, 6) for name, value in cost.items()},
        "peak_charge": round(peak, 6),
        "best_is_bound": yardsticks.best_is_bound,
        "captured": captured,
        "captured_reason": None
        if captured is not None
        else yardsticks.why_no_best or "there is no gain to capture",
        "captured_unsteered": share(alone - unsteered, alone),
        "gap": share(market - (best or 0.0), optimised),
        "worse_off": [name for name, bill in bills.items() if bill["market"] > bill["alone"] + WORSE_OFF],
        "above_utility": [
            name for name, bill in bills.items() if bill["market"] > bill["utility_only"] + WORSE_OFF
        ],
        "bills": bills,
    }


def _setting(period: Period, rebalance: bool) -> dict[str, Any]:
    rules = period.community.rules
    return {
        **{
            name: getattr(rules, name)
            for name in ("name", "currency", "timezone", "slot_minutes", "settlement", "local_price")
        },
        "scheme": rules.sharing.scheme,
        "fixed_price": rules.tariff.local if rules.local_price == "fixed" else None,
        "own_tariffs": sum(bool(lot.tariff) for lot in rules.tariff.lots.values()),
        "without_node": len(period.community.members) - len(period.community.with_nodes),
        "local_fee": rules.tariff.local_fee,
        "start": period.calendar.local(period.start).isoformat(),
        "end": period.calendar.local(period.end).isoformat(),
        "rebalance": rebalance,
        "interval_minutes": period.interval_seconds // 60,
        "weather": period.community.weather is not None,
        "generated": period.community.generated,
        "investment": period.community.investment,
    }


def _sees_ahead(period: Period, rebalance: bool, known_future: bool) -> bool:
    """Whether the data's coarseness, or the run's kind, let nodes know more than real ones would."""
    steered = any(member.preferences.owned for member in period.community.members)
    return steered and (known_future or (rebalance and period.interval_seconds > FINE_SECONDS))


def _energy(slots: pd.DataFrame, market: pd.DataFrame) -> dict[str, Any]:
    supply = [kind.column for kind in reversed(KINDS.values()) if not (kind.stores or kind.consumes)]
    energy = {name: slots[name].sum() for name in ("load_kwh", "pv_kwh", *supply)}
    energy |= {KINDS[name].column: slots[KINDS[name].column].sum() for name in LATER}
    energy |= {name: market[name].sum() for name in ("local_kwh", "import_kwh", "export_kwh")}
    energy["served_kwh"] = energy["load_kwh"] + sum(
        slots[k.column].sum() for k in KINDS.values() if k.consumes
    )
    bought = energy["local_kwh"] + energy["import_kwh"]
    return {
        "local_share": round(float(energy["local_kwh"] / bought), 6) if bought else 0.0,
        "energy": {name: round(float(kwh), 3) for name, kwh in energy.items()},
    }


def _grid(period: Period, market: pd.DataFrame, mechanism: str) -> dict[str, Any]:
    grid, breach = period.community.rules.grid, market["breach_kw"]
    worst, scarcest = int(breach.abs().idxmax()), int(market["scarcity_price"].abs().idxmax())
    return {
        "grid": {
            "import_limit_kw": grid.import_limit_kw,
            "export_limit_kw": grid.export_limit_kw,
            "enforced": mechanism in ("community", "central"),
            "breaches": int((breach != 0).sum()),
            "worst_breach_kw": float(breach[worst]),
            "worst_breach_at": market["timestamp"][worst].isoformat() if breach[worst] else None,
            "scarcity_price": float(market["scarcity_price"][scarcest]),
        }
    }


def _past_connections(period: Period, books: dict[str, Any]) -> list[str]:
    power_kw = np.maximum(books["import_wh"], books["export_wh"]) / 1000 / period.calendar.slot_hours
    return [
        f"{member.id} passes its connection of {member.connection_kw:g} kW in {count:,} of the slots, "
        f"and reaches {kw.max():.1f} kW. A real fuse would not allow that."
        for member, kw in zip(period.community.members, power_kw, strict=True)
        if member.connection_kw and (count := int((kw > CONNECTION_MARGIN * member.connection_kw).sum()))
    ]


def _warnings(period: Period, summary: dict[str, Any]) -> list[str]:
    members, grid = period.community.members, summary["grid"]
    warnings = [*(query["text"] for query in summary["queries"]), *period.community.tariff_warnings]
    warnings += [f"{m.id}: {text}" for m in members if m.profile for text in m.profile.warnings]
    warnings += [f"{m.id}: {text}" for m in members for use in m.uses.values() for text in use.warnings]
    if (tariff := period.community.rules.tariff).series and tariff.periods:
        warnings.append("The price file covers this period, so the tariff's periods do not apply.")
    if weather := period.community.weather:
        warnings += period.community.weather_warnings
        known = weather.over(period.start, period.calendar.slot_seconds, period.slots, period.end)
        if (missing := int(np.isnan(known).sum())) > period.slots / 10:
            warnings.append(f"The weather forecast lacks {missing:,} of the {period.slots:,} slots.")
    if grid["breaches"]:
        side = "import" if grid["worst_breach_kw"] > 0 else "export"
        text = f"The grid limits are missed in {grid['breaches']} of {period.slots} slots, most of all"
        text += f" the {side} limit at {grid['worst_breach_at']}, by {abs(grid['worst_breach_kw']):,.2f} kW."
        warnings.append(text if grid["enforced"] else f"{text} This mechanism does not enforce them.")
    return warnings
