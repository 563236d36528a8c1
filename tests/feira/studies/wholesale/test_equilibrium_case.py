import shutil
from pathlib import Path

import numpy as np
import pytest
from pytest import approx

from feira.files.output import write_xlsx
from feira.studies.wholesale.equilibrium_case import read_equilibrium_case
from feira.studies.wholesale.expansion_case import read_expansion_case
from protocol.errors import InputError

EXAMPLES = Path(__file__).parents[4] / "examples"

FILES = {
    "case.toml": """\
spot = "spot.csv"

[[agent]]
name = "hydro"
kind = "generator"
lambda = 0.8
generation = "hydro.csv"
scale = 2

[[agent]]
name = "consumer"
kind = "free"
lambda = 0.7
demand = "demand.csv"
""",
    "spot.csv": "scenario,1,2\n1,50.5,60\n2,100,120\n3,400,300\n",
    "hydro.csv": "scenario,1,2\n1,11,12\n2,10,9\n3,8,7\n",
    "demand.csv": "month,hours,demand_mw\n1,744,20\n2,672,18\n",
}


@pytest.fixture
def read(tmp_path):
    def read(name="case.toml", old="", new="", **options):
        """With no `old`, `new` goes at the top of the case, or is the whole of a table."""
        text = FILES.get(name, "")
        assert old in text
        changed = text.replace(old, new, 1) if old or name == "case.toml" else new
        for file, content in (FILES | {name: changed}).items():
            (tmp_path / file).write_text(content, encoding="utf-8")
        return read_equilibrium_case(tmp_path / "case.toml", **options)

    return read


@pytest.mark.parametrize(
    "table",
    [
        FILES["hydro.csv"],
        "scenario,2,1\n3,7,8\n1,12,11\n2,9,10\n",
        "Geração média\n\nCenário;Jan;Fev\n1;11,0;12\n2;10;9\n3;8;7\nMédia;9,7;9,3\n",
        "1,2\n11,12\n10,9\n8,7\n",
        ",1,2,Total\n1,11,12,23\n2,10,9,19\n3,8,7,15\n",
        "run,01,02\n0,11,12\n1,10,9\n2,8,7\n",
    ],
)
def test_a_table_reads_the_same_however_it_is_laid_out(read, table):
    market = read("hydro.csv", new=table).market
    assert market.agents[0].power_mw.tolist() == [[22, 24], [20, 18], [16, 14]]
    assert (market.hours.tolist(), market.spot[0, 0], market.alpha) == ([744, 672], 50.5, 0.95)


def test_a_sheet_of_a_workbook(read, tmp_path):
    rows = [[1, 1.5, 2], [2, 3, 4], [3, 5, 6]]
    write_xlsx(tmp_path / "all.xlsx", {"notes": (["a"], [["b"]]), "hydro": (["scenario", "1", "2"], rows)})
    assert read(old="hydro.csv", new="all.xlsx#hydro").market.agents[0].power_mw[0].tolist() == [3, 4]


def test_probabilities_come_from_a_list_a_file_or_a_column(read, tmp_path):
    (tmp_path / "odds.csv").write_text("scenario,probability\n3,0\n2,25%\n1,75%\n")
    for case in (
        read(new="probabilities = [0.75, 0.25, 0]\n"),
        read(new='probabilities = "odds.csv"\n'),
        read("spot.csv", new="scenario,probability,1,2\n1,0.75,50.5,60\n2,0.25,100,120\n3,0,400,300\n"),
    ):
        assert case.market.probabilities == approx([0.75, 0.25])
        assert case.market.spot.tolist() == [[50.5, 60], [100, 120]]


def test_a_table_is_clipped_only_when_the_case_says_so(read):
    assert read(new="spot_floor = 55\nspot_cap = 350\n").market.spot[:, 0].tolist() == [55, 100, 350]


@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        ("hydro.csv", "3,8,7\n", "", "hydro.csv has 2 scenarios, but spot.csv has 3"),
        ("demand.csv", "2,672,18\n", "", "demand.csv has 1 periods, but spot.csv has 2"),
        ("hydro.csv", "10,9", "10,", "hydro.csv, line 3: '2' is empty"),
        ("hydro.csv", "10,9", "10,-9", "line 3: column '2' cannot be -9"),
        ("hydro.csv", "10,9", "nan,9", "line 3: .* not a number"),
        ("hydro.csv", "3,8", "2,8", "line 4: scenario '2' appears twice"),
        ("spot.csv", "scenario,1,2\n", "", "spot.csv, line 1: the table has no header"),
        ("spot.csv", "", "scenario,1,2\n", "has no scenarios"),
        ("spot.csv", "", "scenario,prob,1,2\n1,0.5,1,1\n2,0.3,1,1\n3,0.1,1,1\n", "sum to 0.9, not to 1"),
        ("demand.csv", "744", "0", "line 2: hours cannot be 0"),
        ("demand.csv", "", "month,demand_mw\n1,20\n2,18\n", "nothing says how long the periods are"),
        ("case.toml", "", "hours = [744, 744]\n", "different hours"),
        ("case.toml", "", "probabilities = [0.5, 0.3, 0.3]\n", "line 1: the probabilities sum to 1.1"),
        ("case.toml", "", "probabilities = [0.5, 0.5]\n", "2 probabilities for 3 scenarios"),
        ("case.toml", "", "probabilities = [1.5, -0.5, 0]\n", "line 1: probabilities"),
        ("case.toml", "", "alpha = 1\n", "line 1: alpha cannot be 1"),
        ("case.toml", "", "alpha = nan\n", "line 1: alpha cannot be nan"),
        ("case.toml", "0.7", "1.2", "line 13: agent.lambda cannot be 1.2"),
        ("case.toml", "lambda = 0.7", "lamda = 0.7", "line 13: unknown key 'lamda'. Did you mean 'lambda'"),
        ("case.toml", "lambda = 0.7", "", "'consumer' needs a lambda"),
        ("case.toml", "", "cap = true\n", "'hydro' has no guarantee_mw"),
        ("case.toml", "", "spot_floor = 9\nspot_cap = 1\n", "above spot_cap"),
        ("case.toml", '"consumer"', '"hydro"', "line 11: the name 'hydro' is used twice"),
        ("case.toml", '"free"', '"migrating"', "needs a distributor"),
        ("case.toml", "scale = 2", "demand = 5", "takes no demand"),
        ("case.toml", "hydro.csv", "wind.csv", "line 7: there is no file 'wind.csv'"),
        ("case.toml", "hydro.csv", "generated:spot", "'spot' is not generated here"),
        ("case.toml", "", "legacy = { mw = 1, price = 2 }\n", "need a distributor"),
        ("case.toml", "", 'sweep = { agents = ["wind"] }\n', "nothing to sweep"),
        ("case.toml", "", "generated = { scenarios = 50001 }\n", "less than or equal to 50000"),
    ],
)
def test_bad_input_is_refused_by_name(read, name, old, new, message):
    with pytest.raises(InputError, match=message):
        read(name, old, new)


@pytest.mark.parametrize(
    ("example", "old", "new", "message"),
    [
        ("equilibrium/brazil-regimes.toml", "mw = 2000,", "mw = 3000,", "the tranches come to 48,972"),
        ("equilibrium/brazil-regimes.toml", "= 92744", "= 47000", "falls 972 MW short of its legacy"),
        ("equilibrium/brazil-regimes.toml", "= 92744", "= 92744\nlegacy_mw = 5", "legacy_mw sum to 5"),
        ("equilibrium/brazil-regimes.toml", "8, 9]", "8, 10]", "regimes cannot be 10"),
        ("expansion/case.toml", "share = 0.46", "share = 0.5", "shares sum to 1.04"),
        ("expansion/case.toml", "deficit_cost = 6500", "deficit_cost = 800", "'oil' costs as much to run"),
        ("expansion/case.toml", "guarantee = 0.56", "guarantee = 0", "'new wind' has no guarantee"),
        ("expansion/case.toml", "mw = 47972", "mw = 100000", "fall 5,600 MW short"),
        ("expansion/case.toml", "availability = 0.95", "availability = 95", "availability cannot be 95"),
        ("expansion/case.toml", "cap = true", f"hours = {[24] * 36}", "last 864 hours"),
    ],
)
def test_inconsistent_cases_are_refused(tmp_path, example, old, new, message):
    (tmp_path / "case.toml").write_text((EXAMPLES / example).read_text().replace(old, new, 1))
    with pytest.raises(InputError, match=message):
        (read_expansion_case if "expansion" in example else read_equilibrium_case)(tmp_path / "case.toml")


def listing(years):
    """As NWLISTOP lays it out. `years` maps each to its rows of costs, and the months that MEDIA covers."""
    text = "  PMO\n     CUSTO MARGINAL DE DEMANDA - MEDIA PATAMARES           SUBMERCADO:SUL\n"
    for year, (rows, covered) in years.items():
        text += f"\n     ANO: {year}\n    " + "".join(f"{month:10}" for month in range(1, 13)) + "   MEDIA \n"
        for series, row in enumerate(rows, 1):
            text += f"{series:6} " + "".join(f"{cost:10.2f}" for cost in [*row, sum(row) / covered]) + "\n"
        text += " MEDIA " + "      1.00" * 13 + "\n DPADRAO" + "      1.00" * 12 + "\n"
    return text


# The study starts in October, a month so wet that every series costs nothing.
WET_START = listing(
    {2023: ([[0] * 10 + [80, 900], [0] * 10 + [10, 200]], 3), 2024: ([[100] * 12, [200] * 12], 12)}
)


@pytest.fixture
def read_listing(tmp_path):
    def read(text, keys="", generation="10"):
        (tmp_path / "cmarg.out").write_text(text)
        case = FILES["case.toml"].replace("spot.csv", "cmarg.out").replace('"demand.csv"', "20")
        (tmp_path / "case.toml").write_text(keys + case.replace('"hydro.csv"', generation))
        return read_equilibrium_case(tmp_path / "case.toml")

    return read


def test_a_listing_starts_where_its_study_does(read_listing):
    case = read_listing(WET_START)
    assert case.about.periods[::7] == ["2023-10", "2024-05", "2024-12"]
    assert case.market.spot[:, :4].tolist() == [[39.68, 80, 559.75, 100], [39.68, 39.68, 200, 200]]
    assert case.market.hours[4] == 29 * 24
    assert read_listing(WET_START, "spot_year = 2024\nspot_cap = 150\n").market.spot.mean() == 125


@pytest.mark.parametrize("first", [0, 9])
def test_tables_of_the_whole_year_lose_the_months_before_the_study(read_listing, tmp_path, first):
    months = ",".join(str((first + month) % 12 + 1) for month in range(12))
    (tmp_path / "year.csv").write_text(f"scenario,{months}\n1,{months}\n2,{months}\n")
    case = read_listing(WET_START, "spot_year = 2023\n", '"year.csv"')
    assert case.market.agents[0].power_mw[0].tolist() == [20, 22, 24]
    assert "starts in 2023-10" in case.about.warnings[0]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (WET_START.rpartition(" MEDIA  ")[0], "cut short"),
        (WET_START.replace("    900.00", " *********"), r"line 6: '\*+' is not a cost"),
        (WET_START.replace("    900.00", ""), "line 6: this is not a series with 13 values"),
        (WET_START.replace("CUSTO MARGINAL", "GERACAO"), "not of marginal costs"),
        (WET_START.replace("ANO: 2023\n  ", "ANO: 2023\n  PAT"), "cmarg001-med.out"),
        (WET_START + WET_START, "the year '2023' is out of place"),
    ],
    ids=["cut", "overflow", "short row", "other listing", "by block", "two submarkets"],
)
def test_a_damaged_listing_is_refused(read_listing, text, message):
    with pytest.raises(InputError, match=message):
        read_listing(text)


def generation_listing(years, *, total=True, order=(1, 2)):
    """Each series' MW is split over three load blocks, in the widths of ghtotm001.out."""
    text = "  PMO\n     GERACAO HIDRAULICA TOTAL  (MWmes)                     SUBMERCADO:SUL\n"
    for year, (rows, covered) in years.items():
        text += f"\n     ANO: {year}\n        PAT" + "".join(f"{m:9}" for m in range(1, 13)) + "     MEDIA \n"
        for series in order:
            row = [*rows[series - 1], sum(rows[series - 1]) / covered]
            for block, part in [(1, 0.2), (2, 0.3), (3, 0.5), *[("TOTAL", 1)] * total]:
                text += f"{series if block == 1 else '':>6}{block:>5}"
                text += "".join(f"{part * mw:9.1f}" for mw in row) + "\n"
        text += " MEDIA     " + "      1.0" * 13 + "\n DPADRAO   " + "      1.0" * 12 + "\n\n"
    return text


WATER = {2023: ([[0] * 9 + [90, 70, 10], [0] * 9 + [90, 80, 60]], 3), 2024: ([[50] * 12, [40] * 12], 12)}
HYDRO = generation_listing(WATER)


@pytest.mark.parametrize(
    "text", [HYDRO, generation_listing(WATER, total=False), generation_listing(WATER, order=(2, 1))]
)
def test_listed_generation_is_short_in_the_series_where_prices_are_high(read_listing, tmp_path, text):
    (tmp_path / "gh.out").write_text(text)
    case = read_listing(WET_START, generation='"gh.out"')
    hydro = case.market.agents[0].power_mw / 2  # The case scales it.
    assert hydro[:, :4].tolist() == [[90, 70, 10, 50], [90, 80, 60, 40]]
    assert case.market.spot[:, 2].tolist() == [559.75, 200]
    assert not any("gh.out" in warning for warning in case.about.warnings)
    later = read_listing(WET_START, "spot_year = 2024\n", '"gh.out"').market.agents[0].power_mw / 2
    assert later.tolist() == WATER[2024][0]


def test_inewave_reads_the_same_generation(read_listing, tmp_path):
    from inewave.nwlistop import Ghtotm

    (tmp_path / "gh.out").write_text(HYDRO)
    theirs = Ghtotm.read(str(tmp_path / "gh.out")).valores.query("patamar == 'TOTAL'")
    theirs = theirs.pivot(index="serie", columns="data", values="valor").loc[:, "2023-10":]
    ours = read_listing(WET_START, generation='"gh.out"').market.agents[0].power_mw / 2
    assert np.array_equal(ours, theirs.to_numpy())


def test_listings_of_two_runs_get_a_warning(read_listing, tmp_path):
    (tmp_path / "gh.out").write_text(HYDRO.replace("PMO", "PDE"))
    assert "different titles" in read_listing(WET_START, generation='"gh.out"').about.warnings[0]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (WET_START, "not of generation"),
        (HYDRO.replace("HIDRAULICA TOTAL", "HIDRAULICA MAXIMA"), "not of generation"),
        (generation_listing({2024: WATER[2024]}), "lacks 2023-10, which cmarg.out has"),
        (generation_listing(WATER, order=(1,)), "its 1 series are not the 2 of cmarg.out"),
        (HYDRO.replace("     45.0", "     95.0", 1), "line 9: the load blocks do not add up"),
        (HYDRO.replace("          2 ", "          3 ", 1), "line 6: series 1 has the load blocks 1, 3, 3"),
        (HYDRO.replace("     18.0", " ********", 1), r"line 6: '\*+' is not an energy"),
        (HYDRO.rpartition(" MEDIA     ")[0], "cut short"),
    ],
    ids=["costs", "limit", "other years", "other series", "total", "block", "overflow", "cut"],
)
def test_a_wrong_listing_of_generation_is_refused(read_listing, tmp_path, text, message):
    (tmp_path / "gh.out").write_text(text)
    with pytest.raises(InputError, match=message):
        read_listing(WET_START, generation='"gh.out"')


@pytest.mark.parametrize(
    ("name", "version", "start"),
    [("newave-cmarg001-med.out", "29.4.1", "2024-06"), ("newave-cmarg001-med-v28.out", "28", "2021-08")],
)
def test_real_listings_agree_with_inewave(shared, tmp_path, read_listing, name, version, start):
    from inewave.nwlistop import Cmargmed

    path = shutil.copy(shared / "data" / "brazil" / name, tmp_path)
    case = read_listing(Path(path).read_text(), "spot_floor = 0\nspot_cap = 1e5\n")
    theirs = Cmargmed.read(path, version=version).valores.pivot(index="serie", columns="data", values="valor")
    assert case.about.periods[0] == start and len(case.market.spot) == 2000
    assert np.array_equal(case.market.spot, theirs.loc[:, start:].to_numpy())
