from feira.web import charts
from feira.web.language import get_language
from feira.web.market_charts import price_chart


def test_a_step_runs_to_its_end_before_a_gap_and_at_the_last():
    figure = charts.step([0, 1, 2, 3], [charts.Series("a", [5, float("nan"), 7])], x_title="", y_title="")
    (trace,) = figure["data"]
    assert list(zip(trace["x"], trace["y"], strict=True)) == [(0, 5), (1, 5), (1, None), (2, 7), (3, 7)]


def test_the_band_between_the_tariffs_is_closed_on_each_side_of_a_gap():
    band = price_chart([0, 1, 2, 3], [8, None, 9], [3, None, 4], [5, None, 5], "BRL", get_language())["data"][
        0
    ]
    assert band["x"] == [0, 1, 1, 0, None, 2, 3, 3, 2, None]
    assert band["y"] == [8, 8, 3, 3, None, 9, 9, 4, 4, None]


def test_long_names_that_differ_at_the_end_stay_distinct_and_text():
    names = [f"<b>{'x' * 80}-{index}" for index in (1, 2)]
    figure = charts.bar(names, [charts.Series("a", [1, 2])], value_title="", horizontal=True)
    first, second = figure["layout"]["yaxis"]["labelalias"].values()
    assert first != second
    assert first.startswith("&lt;b&gt;")
    assert len(first) < 60
