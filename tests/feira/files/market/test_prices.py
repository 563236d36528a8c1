"""One invented series of prices, written in the manner of many markets, must always read the same."""

import re
import tomllib
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pytest
from openpyxl import Workbook

from feira.files.market.price_options import PriceOptions
from feira.files.market.prices import read_prices
from feira.files.market.rules import TariffTable
from feira.files.meter import OpenQuestion
from protocol.errors import InputError

ZONE = ZoneInfo("Europe/Berlin")
PER_MWH = np.random.default_rng(2).uniform(-10, 190, 200).round(2)


def moments(day, minutes, days=2):
    first = datetime.fromisoformat(day).replace(tzinfo=ZONE)
    return np.arange(first.timestamp(), (first + timedelta(days=days)).timestamp(), minutes * 60).astype(int)


def written(template, starts, minutes):
    for moment, price in zip(starts.tolist(), PER_MWH, strict=False):
        start, end = (datetime.fromtimestamp(at, ZONE) for at in (moment, moment + minutes * 60))
        since = moment - int(start.replace(hour=0, minute=0, fold=0).timestamp())
        values = {"v": price, "other": round(price * 1.3 + 2, 2), "cents": round(price / 10, 3)}
        yield template.format(
            s=start,
            e=end,
            u=start.astimezone(UTC),
            unix=moment,
            n=since // (minutes * 60) + 1,
            h=start.hour + 1,
            q=start.minute // 15 + 1,
            again="NY"[start.fold],
            **values,
            **{f"{name}_comma": str(value).replace(".", ",") for name, value in values.items()},
        )


@pytest.fixture
def read(tmp_path):
    def read(lines, currency=None, **options):
        (tmp_path / "p.csv").write_text("\n".join(lines), encoding="utf-8")
        options = PriceOptions(**options)
        return read_prices(tmp_path / "p.csv", options, default_timezone=ZONE.key, currency=currency)

    return read


@pytest.fixture
def tariff(tmp_path):
    def tariff(lines, **keys):
        (tmp_path / "p.csv").write_text("\n".join(lines), encoding="utf-8")
        warnings, table = [], TariffTable(prices="p.csv", **keys)
        return table.read(tmp_path / "c.toml", ZONE.key, "EUR", warnings.append).series, warnings

    return tariff


MWH = {"unit": "MWh"}
# Each is the lines above the data, the template of an interval's rows, its minutes, and the options needed.
LAYOUTS = {
    "ranges, and a bar within quotes": (
        '"MTU (CET/CEST)","Area","Day-ahead Price (EUR/MWh)","Intraday Price (EUR/MWh)"',
        '"{s:%d/%m/%Y %T} - {e:%d/%m/%Y %T}","BZN|XX","{v}",""',
        15,
        {},
    ),
    "a column for each area": (
        "Von;Bis;Nord [€/MWh] Auflösung;Süd [€/MWh] Auflösung;Alt [€/MWh]",
        "{s:%d.%m.%Y %R};{e:%d.%m.%Y %R};{other_comma};{v_comma};-",
        15,
        {"column": "Süd"},
    ),
    "a row for each area, in two currencies": (
        "HourUTC;HourLocal;PriceArea;SpotPriceDKK;SpotPriceEUR",
        "{u:%F %R};{s:%F %R};A1;{other_comma};{v_comma}\n{u:%F %R};{s:%F %R};A2;1;{other_comma}",
        60,
        {"select": "A1", "currency": "EUR", **MWH},
    ),
    "ends, beside the demand": (
        "REGION,SETTLEMENTDATE,TOTALDEMAND,RRP,KIND",
        "X1,{e:%Y/%m/%d %T},5{n}.5,{v},TRADE",
        30,
        MWH,
    ),
    "hours and their quarters": (
        "Delivery Date,Delivery Hour,Delivery Interval,Repeated Hour Flag,Point,Point Price",
        "{s:%m/%d/%Y},{h},{q},{again},HUB,{other}\n{s:%m/%d/%Y},{h},{q},{again},ZONE,{v}",
        15,
        {"select": "ZONE", **MWH},
    ),
    "areas with a code and a name": (
        "id;code;place;value;datetime",
        "7;8741;Mainland;{v};{s:%FT%T%z}\n7;8742;Islands;{other};{s:%FT%T%z}",
        60,
        {"select": "Mainland", **MWH},
    ),
    "hours counted in an unknown language": (
        "Den;Hodina;Cena (EUR/MWh);Objem (MWh)",
        "{s:%d.%m.%Y};{n};{v};9{n}",
        60,
        {},
    ),
    "a title with the unit": (
        "Prices in EUR/MWh\n;Hours;SYS",
        "{s:%d/%m/%Y};{s:%H}\xa0-\xa0{e:%H};{v_comma}",
        60,
        {},
    ),
    "a column with the unit": ("start_timestamp,marketprice,unit", "{unix}000,{v},Eur/MWh", 60, {}),
    "a row with the unit": ('Date,Auction\n,"Price (EUR/MWh, EUR/t)"', "{s:%FT%R%z},{v}", 60, {}),
    "a row of units": ("timestamp,buy,sell\n,ct/kWh,ct/kWh", "{s:%F %R},{cents},-2", 60, {}),
    "the unit in each cell": ("Van;Prijs", "{s:%F %R};{cents_comma} ct/kWh", 60, {}),
    "pence": ("From,To,Import (p/kWh),Export (p/kWh)", "{s:%F %R},{e:%F %R},{cents},-2", 30, {}),
    "øre": ("Tid;Pris (øre/kWh)", "{s:%F %R};{cents_comma}", 60, {}),
    "cents that are not stated": ("Aika,Hinta", "{s:%F %T},{cents}", 60, {"unit": "c/kWh"}),
    "month and day apart": ("MES;AREA;DIA;HORA;PLD_HORA", "{s:%Y%m};SUL;{s:%d;%H};{v}", 60, MWH),
    "month and day apart, over units": (
        "MES;DIA;HORA;PLD\n;;;R$/MWh",
        "{s:%Y%m;%d;%H};{v}",
        60,
        {},
    ),
    "no header": ("PRICES;", "{s:%Y;%m;%d};{n};{other};{v};", 15, {"column": "column 6", **MWH}),
    "a unit within a word": ("Date,Period,DollarsPerMegawattHour", "{s:%F},{n},{v}", 30, {}),
    "a Unix time beside the local one": ("Tempel;Aeg;NPS", "{unix};{s:%d.%m.%Y %R};{v_comma}", 60, MWH),
}


@pytest.mark.parametrize(("day", "order"), [("2025-03-29", 1), ("2025-10-25", 1), ("2025-10-25", -1)])
@pytest.mark.parametrize("name", LAYOUTS)
def test_layouts_through_both_changes_of_the_clocks(read, name, day, order):
    head, template, minutes, options = LAYOUTS[name]
    starts = moments(day, minutes)
    prices = read([head, *list(written(template, starts, minutes))[::order]], **options).buy
    assert (prices.starts.tolist(), prices.end) == (starts.tolist(), starts[-1] + minutes * 60)
    np.testing.assert_allclose(prices.values, PER_MWH[: len(starts)] / 1000)


@pytest.mark.parametrize(("day", "minutes"), [("2025-10-26", 60), ("2025-03-30", 60), ("2025-10-26", 15)])
def test_one_day_with_its_date_in_the_title(read, day, minutes):
    starts = moments(day, minutes, days=1)
    values = [*PER_MWH[: len(starts) - 1], 0.0]
    titles = [n + 1 if minutes == 60 else f"H{n // 4 + 1}Q{n % 4 + 1}" for n in range(len(starts))]
    rows = [["", *titles], ["Precio en el sistema norte (EUR/MWh)", *values]]
    rows += [
        ["Precio en el sistema sur (EUR/MWh)", *values[::-1]],
        ["Energía de venta norte (MWh)", *[900] * len(values)],
    ]
    prices = read([f"Mercado;;{day};Precios", *(";".join(map(str, row)) for row in rows)], select="norte")
    assert (prices.buy.starts.tolist(), prices.sell) == (starts.tolist(), None)
    np.testing.assert_allclose(prices.buy.values, np.divide(values, 1000))


def test_a_column_for_each_day_and_rows_for_each_area(tmp_path):
    book = Workbook()
    book.active.append(["Hora", "Submercado", "25/06/2025", "26/06/2025"])
    for hour in range(24):
        book.active.append([hour, "NORTE", 1, 2])
        book.active.append([hour, "SUL", *PER_MWH[hour:48:24]])
    book.save(tmp_path / "p.xlsx")
    prices = read_prices(
        tmp_path / "p.xlsx", PriceOptions(select="SUL", **MWH), default_timezone=ZONE.key
    ).buy
    assert prices.starts.tolist() == moments("2025-06-25", 60).tolist()
    np.testing.assert_allclose(prices.values, PER_MWH[:48] / 1000)


@pytest.mark.parametrize("template", ["{s:%F %R},{v}", "{s:%F %R} - {e:%F %R},{v}"])
@pytest.mark.parametrize("hours", [3, 25])
def test_hours_become_quarter_hours(tariff, template, hours):
    early, late = moments("2025-10-26", 60, 1)[-hours:], moments("2025-10-27", 15, 1)
    lines = ["time,price (EUR/MWh)", *written(template, early, 60), *written(template, late, 15)]
    series, warnings = tariff(lines, sell=-1.0, price_options={"stamps": "start"})
    assert (series.edges, warnings) == ((*early, *late, late[-1] + 900), [])


def test_the_zone_that_a_header_names_wins_over_the_communitys(tmp_path):
    (tmp_path / "p.csv").write_text("MTU (CET/CEST),EUR/MWh\n2025-06-01 00:00,80\n2025-06-01 01:00,90")
    found = read_prices(tmp_path / "p.csv", default_timezone="Europe/Lisbon").summary()
    assert found["start"] == "2025-05-31T23:00:00+01:00"


def hourly(header, *cells):
    return [header, *(f"2025-06-01 {hour:02}:00,{cell}" for hour, cell in enumerate(cells))]


def test_blanks_at_the_ends_are_no_prices_and_a_blank_within_is_a_gap(read, tariff):
    assert read(hourly("time,buy", "", 0.2, 0.3, "n/e", "-")).summary()["intervals"] == 2
    assert read(hourly("time,buy", 0.1, "", 0.3, 0.2)).summary()["gaps"] == 1
    with pytest.raises(InputError, match="line 4: prices are missing"):
        tariff(hourly("time,buy", 0.1, "", 0.3, 0.2), sell=0.0)


def test_a_repeated_hour_that_is_given_once_is_no_gap(tariff):
    lines = ["time,buy", *(f"2025-10-26 {hour:02}:00,0.{hour + 10}" for hour in range(24))]
    assert np.diff(tariff(lines, sell=0.0)[0].edges).tolist() == [3600, 3600, 7200, *[3600] * 21]


def test_a_file_written_for_feira_keeps_its_meaning(tariff):
    series, warnings = tariff(["date,price", "2025-01-01,0.3", "2025-03-15,0.25", "2025-07-01,0.2"], sell=0.1)
    assert (series.buy, series.sell, warnings) == ((0.3, 0.25, 0.2), (0.1,) * 3, [])
    series, warnings = tariff(
        ["timestamp,buy", *written("{s:%F %R},0.3", moments("2025-06-01", 60)[1:], 60)], sell=0.1
    )
    assert (series.edges[0], warnings) == (moments("2025-06-01", 60)[1], [])


def test_formulas_make_retail_prices_of_wholesale_ones(tariff):
    lines, retail = hourly("time,Spot (EUR/MWh)", 100, -50), {"times": 1.21, "plus": 0.14}
    series, warnings = tariff(lines, buy_formula=retail, sell_formula={"plus": -0.01})
    assert (series.buy, series.sell, warnings) == ((0.261, 0.0795), (0.09, -0.06), [])
    series, warnings = tariff(lines, buy_formula=retail, sell=0.08)
    assert series.sell == (0.08, 0.08) and "Sell is above buy in 1 interval" in warnings[0]
    assert tariff(hourly("time,buy,sell", "0.3,0.1", "0.3,0.2"), sell_formula={"times": 0.5})[0].sell == (
        0.05,
        0.1,
    )
    with pytest.raises(InputError, match="no column of sell prices"):
        tariff(lines, buy_formula=retail)
    with pytest.raises(ValueError, match="buy_formula needs a price file"):
        TariffTable(buy=0.3, sell=0.1, buy_formula=retail)


def test_a_file_of_export_prices_alone_takes_the_tariffs_buy(tariff):
    series, _ = tariff(hourly("time,Export rate (p/kWh)", 10, 12), buy=0.25)
    assert (series.buy, series.sell) == ((0.25, 0.25), (0.1, 0.12))


def test_prices_in_another_currency_or_unit_are_queried(tariff):
    assert "in DKK, not EUR" in tariff(hourly("time,DKK/MWh", 700, 800), sell=0.0)[1][0]
    assert "--unit MWh" in tariff(hourly("time,buy", 100, 120), sell=0.0)[1][0]


@pytest.mark.parametrize(
    ("lines", "first"),
    [
        (hourly("time,North,South", "100,1", "120,2"), 0.1),
        (hourly("time,Price,Price", "0.1,1", "0.2,2"), 0.1),
        (hourly("time,Hinta", 10, 12), 0.1),
        (hourly("time,energy price,whole price,loss price", "96,100,4", "121,120,-1"), 0.1),
        (
            [
                "time,area,EUR/MWh",
                *(f"2025-06-01 0{h}:00,{a},{p}" for h in "01" for a, p in (("N", 100), ("NE", 5))),
            ],
            0.1,
        ),
        (["time,EUR/MWh", "01/02/2025 00:00,100", "01/02/2025 01:00,90"], 0.1),
    ],
)
def test_each_question_is_settled_by_its_own_advice(read, lines, first):
    options, asked = {}, 0
    while True:
        try:
            assert (read(lines, **options).buy.values[0], bool(asked)) == (first, True)
            return
        except OpenQuestion as question:
            assert question.option not in options
            advice = re.search(r"price_options = .* }", str(question))[0]
            options, asked = options | tomllib.loads(advice)["price_options"], asked + 1


def test_one_place_among_thousands_in_the_standard_time_that_a_title_names(read):
    hours, own = ",".join(f"HE {hour}" for hour in range(1, 25)), ",".join(map(str, PER_MWH[:24]))
    head = ["Prices in $/MWh", "06/23/2025", "Hours are Eastern Standard Time (EST)", f"Node,Value,{hours}"]
    rows = [f"N{place},{kind},{'1.5,' * 24}" for place in range(1700) for kind in ("LMP", "MCC")]
    lines = [*head, *rows, f"HUB,LMP,{own}", f"HUB,MCC,{'0.5,' * 24}"]
    with pytest.raises(OpenQuestion, match="--select N0"):
        read(lines)
    prices = read(lines, select="HUB").buy
    assert prices.starts[0] == datetime(2025, 6, 23, 5, tzinfo=UTC).timestamp()
    np.testing.assert_allclose(prices.values, PER_MWH[:24] / 1000)


def test_one_unit_in_two_spellings_is_one_series(read):
    lines = hourly("time,price,unit", "100,EUR/MWh", "90,eur/mwh", "80,€/MWh")
    assert read(lines).buy.values.tolist() == [0.1, 0.09, 0.08]


def test_a_price_per_kwh_is_told_from_a_volume_in_any_script(read):
    lines = hourly("日時,約定量(kWh),東京(円/kWh),関西(円/kWh)", "901,12.5,9.5", "802,13.5,8.5")
    with pytest.raises(OpenQuestion, match="--column '東京"):
        read(lines)
    assert read(lines, column="関西").buy.values.tolist() == [9.5, 8.5]
    with pytest.raises(InputError, match="no column or row"):
        read(lines, column="九州(円/kWh)")


@pytest.mark.parametrize("form", ["{s:%m/%d/%Y} {h:02}", "{s:%FT%H}"])
def test_a_date_with_a_bare_hour(read, form):
    starts = moments("2025-10-25", 60)
    lines = [
        line.replace("N,", ",").replace("Y,", "*,") for line in written(form + "{again},{v}", starts, 60)
    ]
    assert read(["Date,Price (EUR/MWh)", *lines]).buy.starts.tolist() == starts.tolist()


@pytest.mark.parametrize("title", ["Prezzo ore piene (€/MWh)", "Price (zone C) [EUR/MWh]"])
def test_a_unit_in_brackets_beats_words_that_look_like_cents(read, title):
    assert read(hourly(f"time,{title}", 100, 120)).buy.values.tolist() == [0.1, 0.12]


def test_an_empty_sell_column_does_not_give_way_in_silence(tariff):
    series, warnings = tariff(hourly("time,buy,sell", "0.3,", "0.2,"), sell=0.1)
    assert (series.sell, warnings) == ((0.1, 0.1), ["p.csv: Left out 'sell': no values."])
