import pytest

from feira.dashboard.app import create_app
from feira.dashboard.history import History
from feira.dashboard.routes import dashboard_router
from feira.dashboard.views import Views
from feira.web.access import member_path, operator_path
from feira.web.server import serve
from tests.feira.dashboard.street import SECRET, Street
from tests.feira.testbed.report.runs import HOSTILE
from tests.feira.web.browser import PHONE, browser, tab  # noqa: F401


@pytest.mark.parametrize("member", [None, HOSTILE], ids=["operator", "member"])
def test_a_new_slot_arrives_by_itself_and_names_stay_text(tab, tmp_path, member):  # noqa: F811
    street = Street(tmp_path, (HOSTILE, "bia", "caio"), name=HOSTILE)
    views = Views(street.status(), History(street.path), SECRET)
    router = dashboard_router(views, refresh_seconds=0.3, generated=False)
    path = member_path(SECRET, member, views.key_of(member)) if member else operator_path(SECRET)
    tab.page.set_viewport_size(PHONE)
    with serve(create_app(SECRET, dashboard=router, key_of=views.key_of)) as address:
        tab.open(address + path)
        assert "No figures yet" in tab.page.inner_text("main")
        tab.page.evaluate("() => { window.sameVisit = true; }")

        for slots in (1, 2):
            views.update(street.run(1).status())
            tab.page.wait_for_function(
                "slots => document.querySelector('.chart').data[0].y.filter(y => y !== null).length == slots",
                arg=slots if member else slots + 24,
            )
        assert "12:00" in tab.page.inner_text("#now")
        assert "No figures yet" not in tab.page.inner_text("main")
        assert tab.charts_drawn() == 2
        assert tab.page.evaluate("() => window.sameVisit")
        assert HOSTILE in tab.page.inner_text("h1" if member else "#members")
        assert tab.page.locator("main img, main b").count() == 0
        assert not tab.scrolls_sideways()
        assert tab.page.is_hidden("#offline")
        assert tab.errors == []

    tab.page.wait_for_selector("#offline")
    tab.page.close()
    assert all("net::ERR_" in error for error in tab.errors)
    tab.errors.clear()
