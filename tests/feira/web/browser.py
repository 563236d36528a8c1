"""Headless Chromium for tests. Import both fixtures, then ask for `tab`:

    from tests.feira.web.browser import browser, tab  # noqa: F401

    def test_page(tab, tmp_path):  # noqa: F811
        tab.open(tmp_path / "report.html")  # or an address from feira.web.server.serve(app)
        assert tab.charts_drawn() == 3
        tab.page.click("text=Solve")  # playwright's own Page

A test fails if its page logged an error, opened a dialog, or asked for anything beyond loopback.
"""

from pathlib import Path
from urllib.parse import urlsplit

import pytest
from playwright.sync_api import sync_playwright

PHONE, DESKTOP = {"width": 390, "height": 844}, {"width": 1280, "height": 900}


class Tab:
    def __init__(self, page):
        self.page, self.errors = page, []
        page.set_default_timeout(90_000)
        page.on("console", lambda line: self.errors.append(line.text) if line.type == "error" else None)
        page.on("pageerror", lambda error: self.errors.append(str(error)))
        page.on("dialog", lambda dialog: (self.errors.append(f"dialog: {dialog.message}"), dialog.dismiss()))
        page.route(lambda url: urlsplit(url).hostname not in (None, "127.0.0.1"), self._refuse)

    def _refuse(self, route):
        self.errors.append(f"request for {route.request.url}")
        route.abort()

    def open(self, where):
        self.page.goto(where.as_uri() if isinstance(where, Path) else where)
        self.wait_for_charts()

    def wait_for_charts(self):
        self.page.wait_for_selector("body[data-drawn]", state="attached")

    def charts_drawn(self):
        """How many charts show at least one line, bar, box or heat map."""
        self.wait_for_charts()
        return self.page.locator(".chart:has(.js-line, .point, .box, .hm image)").count()

    def scrolls_sideways(self):
        return self.page.evaluate("document.documentElement.scrollWidth > innerWidth")


# Not for the whole session: playwright keeps an event loop running, which async tests would trip over.
@pytest.fixture(scope="module")
def browser(chromium_path):
    with sync_playwright() as playwright:
        chromium = playwright.chromium.launch(executable_path=chromium_path)
        yield chromium
        chromium.close()


@pytest.fixture
def tab(browser):
    with browser.new_context(viewport=DESKTOP, locale="en-US") as context:
        opened = Tab(context.new_page())
        yield opened
    assert opened.errors == []
