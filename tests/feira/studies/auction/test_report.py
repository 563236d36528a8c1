import re
from xml.etree import ElementTree

import numpy as np
import pytest

from feira.studies.auction.report import MOST_STEPS, Book, auction_svg, curve, render_auction
from tests.feira.testbed.report.runs import HOSTILE

SVG = "{http://www.w3.org/2000/svg}"
BOOK = Book("12:00", bids=[(0.4, 1), (0.8, 2)], asks=[(0.9, 1), (0.2, 2)], price=0.5, volume_kwh=2)


def test_curves_are_sorted_and_ties_merge():
    total, prices = curve([(0.4, 1), (0.8, 2), (0.4, 3)], dear_first=True)
    assert (total.tolist(), prices.tolist()) == ([2, 6], [0.8, 0.4])


def test_a_long_curve_is_thinned_but_keeps_its_shape():
    total, prices = curve(np.column_stack([np.arange(100_000), np.ones(100_000)]), dear_first=False)
    assert len(total) <= MOST_STEPS
    assert total[-1] == 100_000
    assert (prices == total - 1).all()


def test_the_marker_stands_where_the_curves_cross():
    picture = ElementTree.fromstring(auction_svg(BOOK))
    marker = picture.find(f"{SVG}circle")
    bids, asks = (
        re.findall(r"V([\d.]+)H([\d.]+)", one.get("d")) for one in picture.findall("*[@class='curve']")
    )
    assert marker.get("cx") == bids[0][1] == asks[0][1]
    assert float(marker.get("cy")) == pytest.approx((float(bids[0][0]) + float(asks[0][0])) / 2, abs=0.1)


@pytest.mark.parametrize("asks", [[], [(0, 1)], [(-5, 0)], [(16_000, 1e6), (16_000.01, 1e-3)]])
def test_odd_books_and_names_give_a_well_formed_picture(asks):
    picture = ElementTree.fromstring(auction_svg(Book(HOSTILE + "\x00", [], asks, None, 0)))
    assert picture.find(f"{SVG}title").text == f"{HOSTILE}: Nothing trades."


def test_the_page_opens_with_the_outcome():
    assert "2.0\xa0kWh traded at 0.500 per kWh." in render_auction([BOOK])
    assert "4.0\xa0kWh traded, in 2 of 3 slots." in render_auction([BOOK, BOOK, Book("", [], [], None, 0)])
    assert "Nothing trades." in render_auction([])
