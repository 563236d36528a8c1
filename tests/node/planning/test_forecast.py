from datetime import date

import numpy as np
import pytest

from node.planning.forecast import MeanForecaster, MedianForecaster
from node.planning.history import History
from protocol.calendar import Calendar
from tests.parties import HOUR, START

UTC = Calendar("UTC", 60)


def history_of(calendar, first, slots, load, pv=lambda local: 0.0):
    history = History(calendar)
    for slot in range(first, first + slots * calendar.slot_seconds, calendar.slot_seconds):
        history.record(slot, load(calendar.local(slot)), pv(calendar.local(slot)))
    return history


def test_on_its_first_day_a_node_expects_the_load_to_stay_and_the_sun_to_set():
    load, pv = MeanForecaster(History(UTC)).predict(START + 12 * HOUR, 24, np.array([0.7, 2.0]))
    assert load == pytest.approx(np.full(24, 0.7))
    assert pv[0] == 2.0
    assert 0 < pv[4] < pv[1] <= 2.0
    assert not pv[6:18].any()


def test_forecasts_follow_local_time_through_a_change_of_the_clocks():
    calendar = Calendar("Europe/Amsterdam", 15)
    day = calendar.midnight(date(2026, 3, 29))
    history = history_of(calendar, day - 7 * 86_400, 7 * 96, lambda local: 1.0 + (local.hour == 18))
    load, _ = MeanForecaster(history).predict(day, 92, None)
    assert {calendar.local(day + 900 * int(step)).hour for step in np.flatnonzero(load > 1.5)} == {18}


def test_the_latest_error_corrects_the_next_hours_more_than_the_later_ones():
    history = history_of(
        UTC, START, 5 * 24 + 9, lambda local: 1.0, lambda local: 2.0 * (7 <= local.hour < 17)
    )
    load, pv = MeanForecaster(history).predict(START + (5 * 24 + 9) * HOUR, 24, np.array([3.0, 0.5]))
    assert 3.0 == load[0] > load[1] > load[5] > 1.0
    assert 0.5 == pv[0] < pv[1] < pv[6] < 2.0


def test_the_median_is_that_of_the_same_weekday():
    history = history_of(UTC, START, 28 * 24, lambda local: 50.0 if local.day == 9 else 1.0 + local.weekday())
    load, _ = MedianForecaster(history).predict(START + 28 * 24 * HOUR, 48, None)
    assert load.tolist() == [1.0] * 24 + [2.0] * 24


def test_what_a_generator_made_in_its_first_night_is_not_taken_for_sun():
    history, midnight = History(Calendar("UTC", 15)), 86_400 * 20_000
    for index in range(30):
        history.record(midnight + 900 * index, 0.0, 0.625)
    expected = MeanForecaster(history).predict(midnight + 900 * 30, 96, np.array([0.0, 0.625]))
    assert expected[1] == pytest.approx(0.625)


def test_a_forecast_kept_up_slot_by_slot_is_that_of_a_restarted_node():
    calendar, first = Calendar("Europe/Lisbon", 30), 1_792_713_600  # Two days before the clocks go back.
    rows, running = np.random.default_rng(0).uniform(0, 2, (200, 2)), History(calendar)
    for index, seen in enumerate(rows):
        restarted = History(calendar)
        for earlier in range(index):
            restarted.record(first + 1800 * earlier, *rows[earlier])
        asked = first + 1800 * index, 48, seen
        assert MeanForecaster(running).predict(*asked) == pytest.approx(
            MeanForecaster(restarted).predict(*asked)
        )
        running.record(asked[0], *seen)
