import pytest

from feira.files.market.plausible import price_queries, price_warnings
from protocol.tariff import PriceSeries, Tariff


def series(buy, sell):
    return PriceSeries(edges=tuple(range(0, 3600 * len(buy) + 1, 3600)), buy=buy, sell=sell)


@pytest.mark.parametrize(
    ("currency", "tariff", "kinds"),
    [
        ("EUR", {"buy": 0.3, "sell": 0.0, "local_fee": 0.005}, []),
        ("JPY", {"buy": 31.0, "sell": 8.0}, []),
        ("tokens", {"buy": 300.0, "sell": 80.0}, []),
        ("EUR", {"series": series((0.2, -0.1, 0.0, 2.0), (0.1, -0.2, 0.05, 1.0))}, []),
        ("EUR", {"buy": 30.0, "sell": 8.0}, ["price"]),
        ("EUR", {"buy": 0.0003, "sell": 0.0}, ["price"]),
        (
            "EUR",
            {"buy": 0.3, "sell": 0.1, "period": [{"from": "18:00", "to": "21:00", "buy": 45.0}]},
            ["price"],
        ),
        ("EUR", {"sell": 0.05, "series": series((100.0, 120.0), (0.05, 0.05))}, ["file_price"]),
        ("tokens", {"buy": 0.3, "sell": 0.1, "series": series((100.0, 120.0), (0.1, 0.1))}, ["file_apart"]),
        ("tokens", {"sell": 0.05, "series": series((100.0, 120.0), (0.05, 0.05))}, ["apart"]),
        ("EUR", {"series": series((0.1, 0.1, 120.0), (0.05,) * 3)}, ["spike"]),
        ("EUR", {"series": series((0.1, 0.1), (0.3, 0.3))}, ["swapped"]),
    ],
)
def test_only_prices_far_out_of_line_are_queried(currency, tariff, kinds):
    tariff = Tariff.model_validate(tariff)
    assert [query.kind for query in price_queries(tariff, currency)] == kinds
    assert len(price_warnings(tariff, currency)) == len(kinds)
