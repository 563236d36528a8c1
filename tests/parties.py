"""Small communities to test with."""

from datetime import UTC, datetime

import numpy as np

from feira.testbed.community import Community, Member
from node.devices import Outlook
from node.planning.plan import Plan
from node.trading.preferences import Preferences
from protocol import charter as public
from protocol.charter import Charter, Rules
from protocol.planning import planning_prices
from protocol.signing import Signer
from protocol.tariff import Tariff

START = int(datetime(2026, 3, 2, tzinfo=UTC).timestamp())
HOUR = 3600
RULES = {"name": "street", "timezone": "UTC", "currency": "EUR", "tariff": Tariff(buy=0.3, sell=0.1)}


def signer(name):
    return Signer(str(name).encode().ljust(32)[:32])


def charter_of(*members, connection_kw=None, **changes):
    listed = tuple(
        public.Member(id=name, key=signer(name).public_key, connection_kw=connection_kw) for name in members
    )
    return Charter(
        **RULES | {"id": "street", "coordinator_key": signer(None).public_key, "members": listed} | changes
    )


class Data:
    """Load and solar, given as lists from `START`."""

    def __init__(self, load, pv=None, minutes=60, start=START):
        self.values = np.array([load, np.zeros(len(load)) if pv is None else pv], dtype=float)
        self.start, self.interval_seconds, self.warnings = start, minutes * 60, []
        self.end = start + len(load) * self.interval_seconds

    def series(self, start, step_seconds, count):
        first, each = (start - self.start) // self.interval_seconds, step_seconds // self.interval_seconds
        return tuple(self.values[:, first : first + count * each].reshape(2, count, each).sum(axis=2))

    def longest_gap(self, start, end):
        return start, 0


def home(name, load=None, pv=None, minutes=60, **preferences):
    return Member(name, Preferences(**preferences), None if load is None else Data(load, pv, minutes))


def community_of(*members, links=(), **changes):
    return Community(Rules(**RULES | changes), members, links)


def plan_of(devices, load, pv=None, stored=None, **changes):
    charter = charter_of(pace=public.Pace(steps=len(load)), **changes)
    load = np.array(load, dtype=float)
    pv = np.zeros_like(load) if pv is None else np.array(pv, dtype=float)
    outlook = Outlook(np.ones_like(load), load, pv, {"battery": stored or 0.0})
    return Plan(devices, outlook, planning_prices(charter, START), {}, {})
