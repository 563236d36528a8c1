from datetime import date, datetime

import pytest
from pydantic import ValidationError

from protocol.calendar import Calendar
from protocol.tariff import PriceSeries, SlotPrices, Tariff, TariffPeriod

SAO_PAULO = Calendar("America/Sao_Paulo", 60)
PEAK = TariffPeriod(days="weekdays", start="18:00", end="21:00", buy=1.51, sell=0.58)


def price(tariff, when, calendar=SAO_PAULO):
    return SlotPrices(tariff, calendar).at(int(datetime.fromisoformat(when).timestamp()))


@pytest.mark.parametrize(("day", "slots"), [(date(2026, 3, 29), 92), (date(2026, 10, 25), 100)])
def test_days_when_clocks_change_have_their_slots_and_their_peak_at_local_time(day, slots):
    calendar = Calendar("Europe/Amsterdam", 15)
    first = calendar.midnight(day)
    assert (calendar.midnight(day.replace(day=day.day + 1)) - first) // 900 == slots
    tariff = Tariff(buy=0.2, sell=0.1, periods=(TariffPeriod(start="18:00", end="19:00", buy=0.5),))
    buy, _ = SlotPrices(tariff, calendar).over(first, slots)
    assert [f"{calendar.local(first + 900 * k):%H:%M}" for k in range(slots) if buy[k] == 0.5] == [
        "18:00",
        "18:15",
        "18:30",
        "18:45",
    ]


def test_slots_begin_on_the_local_hour_where_clocks_are_half_an_hour_off():
    calendar = Calendar("Asia/Kolkata", 60)
    assert f"{calendar.local(calendar.midnight(date(2026, 5, 1))):%d %H:%M}" == "01 00:00"


@pytest.mark.parametrize(
    ("when", "expected"),
    [
        ("2026-04-20T18:00-03:00", (1.51, 0.58)),
        ("2026-04-20T21:00-03:00", (0.73, 0.28)),
        ("2026-04-19T18:00-03:00", (0.73, 0.28)),  # A Sunday.
        ("2026-04-21T18:00-03:00", (0.73, 0.28)),  # Tiradentes.
    ],
)
def test_time_of_use_follows_weekdays_and_holidays(when, expected):
    assert price(Tariff(buy=0.73, sell=0.28, holidays="BR", periods=(PEAK,)), when) == expected


def test_a_period_may_cross_midnight_and_end_within_a_slot():
    tariff = Tariff(buy=0.3, sell=-0.02, periods=(TariffPeriod(start="23:00", end="06:30", buy=0.1),))
    assert [price(tariff, f"2026-04-20T{hour}:00-03:00")[0] for hour in ("22", "23", "02", "06")] == [
        0.3,
        0.1,
        0.1,
        0.2,
    ]


def test_a_series_is_averaged_over_a_slot_and_repeats_its_last_day():
    series = PriceSeries(
        edges=tuple(range(0, 86_401, 1800)), buy=tuple(map(float, range(48))), sell=(-1.0,) * 48
    )
    prices = SlotPrices(Tariff(series=series), Calendar("UTC", 60))
    assert prices.at(3600) == prices.at(3600 + 2 * 86_400) == prices.at(3600 - 86_400) == (2.5, -1.0)


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"buy": 0.1, "sell": 0.2}, "sell .0.2. is above buy .0.1."),
        ({"buy": 0.3, "sell": 0.2, "period": [{"from": "02:00", "to": "05:00", "buy": 0.1}]}, "at 02:00"),
        ({"buy": 0.3}, "needs both"),
        ({"buy": float("nan"), "sell": 0.0}, "finite"),
        ({"buy": 0.3, "sell": 0.1, "holidays": "Atlantis"}, "no holidays"),
        ({"buy": 0.3, "sell": 0.1, "period": [{"from": "6pm", "to": "21:00", "buy": 1}]}, "time of day"),
    ],
)
def test_nonsense_is_refused(settings, cause):
    with pytest.raises(ValidationError, match=cause):
        Tariff.model_validate(settings)
