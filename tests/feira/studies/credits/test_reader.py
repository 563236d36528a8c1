import pytest

from feira.studies.credits.outputs import NO_SURPLUS, summarise_credits
from feira.studies.credits.reader import read_present, read_readings
from feira.studies.credits.study import solve_credits
from protocol.errors import InputError

BILLS = """\
unit,month,import_kwh,export_kwh,minimum_kwh,price,credit_charge
roof,2025-12,200,900,50,1.1,0.15
roof,2026-01,210,0,50,1.1,0.2
ana,2026-01,160,,30,1.2,
ana,2025-12,180,0,30,1.2,
"""


@pytest.fixture
def write(tmp_path):
    def saved(text, name="bills.csv"):
        (tmp_path / name).write_text(text, encoding="utf-8")
        return tmp_path / name

    return saved


def test_a_table_in_portuguese_reads_the_same(write):
    text = (
        BILLS.replace(",", ";")
        .replace(".", ",")
        .replace("2025-12", "dez/2025")
        .replace("2026-01", "jan/2026")
    )
    header = "UC;Mês;Consumo (kWh);Energia injetada (kWh);Custo de disponibilidade;Tarifa (R$/kWh);Fio B\n"
    found = read_readings(write(header + text.partition("\n")[2]))
    assert (found.units, found.months) == (["roof", "ana"], ["2025-12", "2026-01"])
    assert found.import_kwh.tolist() == [[200, 180], [210, 160]]
    assert found.credit_charge.tolist() == [[0.15, 0], [0.2, 0]]


def test_months_may_be_counted(write):
    rows = "".join(f"a,{month},100,0,30,1,0\n" for month in range(1, 25))
    study = solve_credits(write(BILLS.partition("\n")[0] + "\n" + rows))
    assert study.readings.months[8:11] == ["9", "10", "11"]
    found = summarise_credits(study)
    assert found["total"] == found["total_without"] == 2400 and NO_SURPLUS in found["notes"]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("ana,2026-01", "ana,2025-12", "line 5: 'ana' already has a row for 2025-12, on line 4"),
        ("ana,2026-01,160,,30,1.2,\n", "", "line 4: 'ana' has no row for 2026-01"),
        ("2026-01", "2026-03", "line 3: the months jump from 2025-12 to 2026-03"),
        ("2025-12", "dez", "line 2: this month has no year"),
        ("160,", "-160,", "line 4: import_kwh is '-160'"),
        ("160,", ",", "line 4: 'import_kwh' is empty"),
        ("1.2,", "1200,", "line 4: price is '1200'. Give it for one kWh"),
        ("1.2,", "0,", "the price is 0"),
        ("0.15", "60", "line 2: credit_charge is 60.*not as a percentage"),
        (",0.2", ",", "line 3: credit_charge is empty, though"),
        ("210,0,", "210,,", "line 3: export_kwh is empty, though"),
        ("ana,", ",", "line 4: the unit has no name"),
        ("ana,", "a\x1bna,", "line 4: .* has a control character"),
        ("ana,", "Total,", "line 4: 'Total' looks like a sum"),
        ("import_kwh", "import_mwh", "no column 'import_kwh'"),
    ],
)
def test_a_wrong_table_is_refused_at_its_line(write, old, new, message):
    with pytest.raises(InputError, match=message):
        read_readings(write(BILLS.replace(old, new)))


def test_a_charge_copied_from_a_consumers_bill_is_not_dropped(write):
    text = BILLS.replace(",0.15", ",").replace(",0.2", ",").replace("1.2,", "1.2,0.15")
    with pytest.raises(InputError, match="line 2: credit_charge is empty for this plant"):
        read_readings(write(text))


def test_names_that_look_the_same_are_one_unit(write):
    readings = read_readings(write(BILLS.replace("ana", "São\xa0João", 1).replace("ana", "São  João")))
    assert readings.units == ["roof", "São João"]
    present = write("unit,percent\nSa\u0303o Joa\u0303o,100\n", "present.csv")
    assert read_present(present, readings).lists.tolist() == [[0, 10_000]]


def test_months_without_a_year_must_be_in_order(write):
    with pytest.raises(InputError, match="line 2: the months have no year, and are out of order"):
        read_readings(write(BILLS.replace("2025-12", "dez").replace("2026-01", "jan")))


def test_present_percentages_for_all_plants_or_for_each(write):
    readings = read_readings(write(BILLS))
    for text in (
        "unit,percent\nana,70.25%\nroof,29.75\n",
        "usina;UC;rateio\nroof;ana;70,25\nroof;roof;29,75\n",
    ):
        assert read_present(write(text, "present.csv"), readings).lists.tolist() == [[2975, 7025]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("unit,percent\nana,0.7\nroof,0.3\n", "add up to 1.00"),
        ("unit,percent\nana,66.667\nroof,33.333\n", "line 2.*at most two decimals"),
        ("unit,percent\nbia,100\n", "line 2: 'bia' is not among the units"),
        ("unit,percent\nana,50\nana,50\n", "line 3: 'ana' is listed twice"),
        ("plant,unit,percent\nana,ana,100\n", "'roof' has a surplus, but no percentages"),
    ],
)
def test_wrong_percentages_are_refused(write, text, message):
    with pytest.raises(InputError, match=message):
        read_present(write(text, "present.csv"), read_readings(write(BILLS)))
