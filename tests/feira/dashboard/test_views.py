"""What the operator and members are told under a key, one connection, a fixed price and own tariffs."""

from dataclasses import replace

import numpy as np
import pytest
from fastapi.testclient import TestClient

from coordinator.market import Dates
from coordinator.mechanism import Prospect
from feira.dashboard.app import create_app
from feira.dashboard.history import History
from feira.dashboard.routes import dashboard_router
from feira.dashboard.views import Views
from feira.pilot.alerts import troubles
from feira.pilot.doctor import _market
from feira.web.access import operator_path
from protocol.messages import Health
from tests.feira.dashboard.street import HOUR, SECRET, Street

COMMON = {"buy": 0.8, "sell": 0.3}
MIXED = COMMON | {"named": {"white": {"buy": 0.654, "sell": 0.123}}, "lots": {"ana": {"tariff": "white"}}}
CONNECTION = {"scheme": "connection", "main_meter": "main", "peak_charge": 744.0}


def settled(street, slots=2):
    for _ in range(slots):
        street.now += HOUR
        for name in street.present():
            street.file(name, street.now - HOUR)
        street.market.bookkeeper.tick(street.now + 300)
    return street


def views_of(street, **plans):
    nets = {member: np.full(24, float(kwh)) for member, kwh in plans.items()}
    prospect = Prospect(street.now, np.full(24, 0.777), nets) if plans else None
    return Views(replace(street.status(), prospect=prospect), History(street.path), SECRET)


def page(views, path=None):
    router = dashboard_router(views, refresh_seconds=1, generated=False)
    answer = TestClient(create_app(SECRET, dashboard=router, key_of=views.key_of)).get(
        path or operator_path(SECRET)
    )
    assert answer.status_code == 200
    return answer.text


def test_a_member_sees_its_own_tariff_and_a_price_that_would_be_paid(tmp_path):
    street = settled(Street(tmp_path, tariff=MIXED | {"local": 0.7}, local_price="fixed"))
    views = views_of(street, ana=1, bia=-3, caio=1)
    ana, caio = views.member("ana"), views.member("caio")
    assert {(slot.buy, slot.sell, slot.price) for slot in (*ana.plan, *ana.recent)} == {(0.654, 0.123, 0.654)}
    assert {(slot.buy, slot.sell) for slot in (*caio.plan, *caio.recent)} == {(0.8, 0.3)}
    assert "0.123" not in caio.model_dump_json()
    assert caio.plan[0].steering_price is None
    assert views_of(street, bia=-3, caio=1).market().plan[0].price == 0.7
    assert [views_of(street).member(member).plan[0].price for member in ("ana", "caio")] == [0.654, 0.7]
    assert "The local price is fixed." in page(views)


def test_the_plan_follows_the_key_and_members_without_a_node_are_not_silent(tmp_path):
    street = Street(tmp_path, tariff=COMMON | {"lots": {"dora": {"share": 0.25}}}, sharing={"scheme": "key"})
    street.market.amend(street.market.charter, street.now, Dates(nodeless=frozenset({"dora"})))
    views = views_of(settled(street), ana=1, bia=-4, dora=2)
    view = views.market()
    assert (view.plan[0].local_kwh, view.plan[0].import_kwh, view.plan[0].export_kwh) == (1, 2, 3)
    assert (view.members[-1].id, view.members[-1].presence) == ("dora", "no_node")
    assert "lack some readings" not in page(views)
    assert "You have no node." in page(views, view.members[-1].link)
    assert not troubles(views.status)


def test_members_bear_the_main_meters_bill_and_its_silence_is_told(tmp_path):
    street = settled(Street(tmp_path, ("ana", "bia", "caio", "main"), tariff=COMMON, sharing=CONNECTION))
    view = views_of(street).market()
    assert (view.members[-1].month, view.members[-1].link) == (None, "")
    # The main meter took 1.333 kWh in each of two hours, and a kW costs 1.00 an hour.
    assert sum(row.month.amount for row in view.members[:-1]) == pytest.approx(2 * 1.333 * 1.8, abs=0.02)
    assert view.month.amount == pytest.approx(2 * 1.333 * 1.8, abs=0.02)
    assert "main_meter_silent" not in view.problems
    street.absent.add("main")
    views = views_of(settled(street, 4))
    assert "The main meter (main) is silent" in page(views)
    assert troubles(views.status) == {("main", "the main meter is silent, so nothing is shared")}
    (finding,) = _market({"ledger_error": None, "members": {}, "main_meter_silent": True}, set())
    assert (finding.subject, finding.ok) == ("main meter", False)


@pytest.mark.parametrize("special", [False, True])
def test_old_nodes_are_named_only_where_the_rules_need_new_ones(tmp_path, caplog, special):
    street = settled(Street(tmp_path, tariff=MIXED if special else COMMON))
    health = Health(member="bia", sent_at=street.now, meter=True, clock=True, control=True)
    street.market.receive(health, street.now)
    views = views_of(street)
    assert ("must be updated: ana, caio." in page(views)) == special
    assert ("nodes_outdated" in views.market().problems) == special
    assert caplog.text.count("the node of ana must be updated") == special
    members = {member: vars(status) for member, status in views.status.members.items()}
    findings = _market({"ledger_error": None, "members": members}, set())
    assert any("the nodes of ana, caio" in finding.detail for finding in findings) == special
