"""The figures of docs/results.md under other rules than one pool and one tariff.

Name the tables to make, or none for all: python -m benchmarks.rules hourly connection
"""

from dataclasses import replace

import feira
from benchmarks.homes import TARIFFS, measured, minute_street
from benchmarks.tables import Rows, print_tables
from feira.testbed.community import Community
from protocol.sharing import Sharing
from protocol.tariff import Lot, Tariff

OUTCOME = ["Alone", "Unsteered", "Market", "Best", "Captured", "Least saving"]


def _with(street: Community, **tariff: object) -> Community:
    return street.changed(tariff=street.rules.tariff.model_copy(update=tariff))


def cases(homes: str) -> dict[str, Community]:
    street = measured(homes, "time of use")
    ids = [member.id for member in street.members]
    halved = {"named": {"flat": TARIFFS["flat"]}, "lots": dict.fromkeys(ids[1::2], Lot(tariff="flat"))}
    owners = tuple(replace(member, node=bool(member.preferences.battery)) for member in street.members)
    keyed = _with(street, local=0.16, lots=dict.fromkeys(ids, Lot(share=int(1e6 / len(ids)) / 1e6)))
    cheaper = halved | {"named": {"flat": Tariff(buy=0.26, sell=0.05)}}
    return {
        "Half on the flat tariff": _with(street, **halved),
        "Nodes only at batteries": replace(street, members=owners),
        "Equal key": keyed.changed(sharing=Sharing(scheme="key")),
        "Equal key, 3 rounds": keyed.changed(sharing=Sharing(scheme="key", rounds=3)),
        "Equal key, fixed price": keyed.changed(sharing=Sharing(scheme="key"), local_price="fixed"),
        "Fixed price": _with(street, local=0.16).changed(local_price="fixed"),
        "Two flat tariffs": _with(measured(homes, "flat"), **cheaper),
    }


def outcome(community: Community, start: str, days: int) -> list[str]:
    summary = feira.simulate(community, start=start, days=days).summary
    least = min(bill["alone"] - bill["market"] for bill in summary["bills"].values())
    costs = (f"{summary['cost'][name]:,.2f}" for name in ("alone", "unsteered", "market", "best"))
    return [*costs, f"{summary['captured']:.3f}", f"{least:.2f}"]


def hourly() -> Rows:
    yield ["Rules", "Homes", "From", *OUTCOME]
    for homes, start in (
        ("citylearn-2022", "2016-10-03"),
        ("ausgrid-2012", "2013-01-07"),
    ):
        for name, community in cases(homes).items():
            yield [name, len(community.members), start, *outcome(community, start, 28)]


def connection() -> Rows:
    yield ["Week from", "Peak charge", *OUTCOME]
    for start, charge in (("2024-04-15", 0), ("2024-04-08", 0), ("2024-04-15", 10)):
        street = minute_street().changed(sharing=Sharing(scheme="connection", peak_charge=charge))
        yield [start, charge, *outcome(street, start, 7)]


if __name__ == "__main__":
    print_tables(hourly, connection)
