"""Results of any size for the report's tests: a pool of generated homes, without running a market."""

import numpy as np
import pandas as pd

from feira.testbed.result import Result

HOSTILE = '</script><img src=x onerror="alert(1)"><b>%{x}&amp;'


def make_result(
    members=5, days=2, *, names=(), slot_minutes=60, start="2024-03-01", limit_kw=None, **summary
):
    names = [*names, *(f"home-{index:02}" for index in range(len(names) + 1, members + 1))]
    zone, hours = summary.get("timezone", "America/Sao_Paulo"), slot_minutes / 60
    times = pd.date_range(start, periods=round(days * 24 / hours), freq=f"{slot_minutes}min", tz=zone)
    hour = np.asarray(times.hour + times.minute / 60)
    random = np.random.default_rng(1)
    load = hours * (0.4 + np.exp(-((hour - 19) ** 2) / 6)) * random.uniform(0.5, 1.5, (members, len(times)))
    pv = hours * np.outer(np.arange(members) % 3 * 2, np.maximum(0, np.sin((hour - 6) * np.pi / 12)))
    net = load - pv
    taken, given = np.maximum(net, 0), np.maximum(-net, 0)
    volume = np.minimum(taken.sum(0), given.sum(0))
    local = volume * (taken / taken.sum(0).clip(1e-9) - given / given.sum(0).clip(1e-9))
    buy, sell = np.where((hour >= 18) & (hour < 21), 1.51, 0.73), np.full(len(times), 0.28)
    price = np.where(net.sum(0) > 0, buy, sell)
    alone, amount = (taken * buy - given * sell).sum(1), net * price
    bills = {
        name: {"market": paid, "alone": own, "utility_only": own}
        for name, paid, own in zip(names, amount.sum(1), alone, strict=True)
    }
    columns = {"load_kwh": load, "pv_kwh": pv, "net_kwh": net, "local_kwh": local, "amount": amount}
    slots = pd.DataFrame(
        {"timestamp": times.repeat(members), "member": names * len(times), "price": price.repeat(members)}
        | {name: values.T.ravel() for name, values in columns.items()}
        | dict.fromkeys(["curtailed_kwh", "elastic_kwh", "generator_kwh", "battery_kwh", "stored_kwh"], 0.0)
    )
    breach = np.maximum(net.sum(0) / hours - (limit_kw or np.inf), 0)
    flows = {"local_kwh": volume, "import_kwh": taken.sum(0) - volume, "export_kwh": given.sum(0) - volume}
    market = pd.DataFrame(
        {"timestamp": times, "buy": buy, "sell": sell, "price": price, "scarcity_price": 0.5 * (breach > 0)}
        | {"net_kwh": net.sum(0), "breach_kw": breach, "rounds": 4, **flows}
    )
    energy = {"load_kwh": load.sum(), "served_kwh": load.sum(), "pv_kwh": pv.sum()}
    energy |= {"curtailed_kwh": 0, "generator_kwh": 0}
    defaults = {
        "name": "rua-das-flores", "currency": "BRL", "timezone": zone, "slot_minutes": slot_minutes,
        "start": times[0].isoformat(), "end": (times[-1] + pd.Timedelta(hours=hours)).isoformat(),
        "mechanism": "community", "settlement": "delivered", "local_price": "marginal", "rebalance": True,
        "members": members, "slots": len(times), "rounds": {"mean": 4.0, "max": 4}, "seconds": 1.0,
        "cost": {"market": amount.sum(), "alone": alone.sum(), "alone_optimised": None, "best": amount.sum()},
        "captured": 1.0, "captured_reason": None, "bills": bills, "worse_off": [], "above_utility": [],
        "generated": False, "local_share": volume.sum() / taken.sum(), "local_fee": 0.0,
        "energy": energy | {name: kwh.sum() for name, kwh in flows.items()},
        "grid": {
            "import_limit_kw": limit_kw, "export_limit_kw": None, "enforced": True,
            "breaches": int((breach > 0).sum()), "worst_breach_kw": breach.max(), "worst_breach_at": None,
        },
        "dropped": {}, "warnings": [],
    }  # fmt: skip
    trades = pd.DataFrame(columns=["seller", "buyer", "energy_kwh"])
    convergence = pd.DataFrame({"round": [1, 2, 3, 4], "residual": [1, 0.2, 0.03, 0.001]})
    return Result(defaults | summary, slots, market, trades, convergence)
