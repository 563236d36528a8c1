from datetime import date

import openpyxl
import pytest

from feira.allocation import Plant, Unit, write_allocation_template
from feira.studies.allocation.reader import read_case, read_metered_case, read_proposed
from protocol.errors import InputError
from tests.coordinator.ledger.street import Street, march

PLANTS = "plant,generation_mwh,share,sold_mwh,spe\n"
UNITS = "unit,consumption_mwh,tariff_brl_mwh,self_producer_tariff_brl_mwh,demand_mw\n"


@pytest.fixture
def read(tmp_path):
    def read(plants=PLANTS + "p,100,1,0,no", units=UNITS + "u,50,9,2,4", encoding="utf-8"):
        (tmp_path / "plants.csv").write_text(plants, encoding)
        (tmp_path / "units.csv").write_text(units, encoding)
        return read_case(tmp_path / "plants.csv", tmp_path / "units.csv")

    return read


def test_a_brazilian_spreadsheet_with_titles_other_measures_and_totals(read):
    (month,), _ = read(
        "Usinas da empresa\n\n"
        "Usina;Geração firme (MWh);Secundária;Geração em teste;Participação (%);Vendido;SPE\n"
        "São João;1.000,50;20;;60;100;Sim\nTotal;1.000,50;20;;;100;\n",
        "UF;Unidade;Consumo (kWh);TUSD (R$/MWh);TUSD APE (R$/kWh);Demanda contratada (kW)\n"
        "MG;Fábrica;1.250.000,00;R$ 65,45;0,012;3000\nTotal;;1.250.000,00;;;\n",
        "cp1252",
    )
    assert month.plants == [Plant("São João", 1020.5, 0.6, 100, True)]
    assert month.units == [Unit("Fábrica", 1250, 65.45, 12, 3)]


@pytest.mark.parametrize("shares", [("0.6", "1"), ("60%", "100 %"), ("60", "100"), ("60%", "1")])
def test_shares_however_written(read, shares):
    (month,), _ = read(PLANTS + "p,10,{},0,no\nq,10,{},,".format(*shares))
    assert [plant.share for plant in month.plants] == [0.6, 1]


@pytest.mark.parametrize(
    ("plants", "complaint"),
    [
        (PLANTS + "p,10,0.4,0,no\nq,10,60,0,no", "line 3: cannot tell whether the shares"),
        (PLANTS + "p,10,60,0,no\nq,10,1,0,no", "line 2: cannot tell whether the shares"),
        (PLANTS + "p,10,1.5,0,no", "line 2: cannot tell whether the shares"),
        ("plant,generation,share (%)\np,10,0.6", "line 2: cannot tell whether the shares"),
        (PLANTS + "p,10,160%,0,no", "line 2: plant p has a share of 1.6"),
        (PLANTS + "p,10,,0,no", "line 2: 'share' is empty"),
        (PLANTS + "p,10,1,0,no\nq,100,0.5,51,no", "line 3: plant q sold 51.000 MWh, more than"),
        (PLANTS + "p,-10,1,0,no", "line 2: 'generation_mwh' is -10"),
        (PLANTS + "p,10,1,0,maybe", "line 2: 'spe' is 'maybe'"),
        (PLANTS + ",10,1,0,no", "line 2: the plant's name is ''"),
        (PLANTS + "p,10,1,0,no\nSubtotal,10,1,0,no\nq,5,1,0,no", "line 3: 'Subtotal' looks like a sum"),
        (PLANTS, "there are no plants"),
        ("plant,generation,stake\np,10,0.6", "line 1: the column 'stake' is unknown"),
        ("plant,generation,secondary\np,10,2", "line 2: generation is 10.000 MWh, but"),
        ("plant,generation (MWm)\np,10", "no column 'generation_mwh'"),
        ("month," + PLANTS + "2020-01,p,10,1,0,no", "line 2: the month 2020-01 has plants, but no units"),
    ],
)
def test_bad_plants_are_refused_with_row_and_reason(read, plants, complaint):
    with pytest.raises(InputError, match=f"plants.csv.*{complaint}"):
        read(plants)


def test_a_duplicate_unit_names_both_rows(read):
    with pytest.raises(InputError, match="line 4: unit 'MILL' already stands on line 2"):
        read(units=UNITS + "mill,1,2,1,4\nshop,1,2,1,4\n MILL ,1,2,1,4")


def test_demand_is_needed_only_for_an_spe(read):
    units = "unit,consumption,tariff,self-producer tariff\nu,5,2,1"
    assert read(units=units)[0][0].units == [Unit("u", 5, 2, 1)]
    with pytest.raises(InputError, match="no column 'demand_mw'"):
        read(PLANTS + "p,10,1,0,yes", units)


def monthly(header, row, months):
    return "month," + header + "".join(f"{month},{row}\n" for month in months)


@pytest.mark.parametrize(
    "months",
    [
        ("2020-02", "2020-12"), ("02/2020", "12/2020"), ("fev/20", "dez/20"), ("Feb-20", "Dec-20"),
        ("Fevereiro de 2020", "December 2020"), ("202002", "202012"), ("01/02/2020", "01/12/2020"),
        ("2/1/2020", "12/1/2020"), ("29/02/2020", "31/12/2020"), ("2020-02-01 00:00:00", "1 Dec 2020"),
    ],
)  # fmt: skip
def test_months_however_written(read, months):
    found, _ = read(
        monthly(PLANTS, "p,1,1,0,no", months), monthly(UNITS, "u,1,2,1,4", ["2020-12", "2020-02"])
    )
    assert [month.name for month in found] == ["2020-02", "2020-12"]


@pytest.mark.parametrize("month", ["03/04/2020", "2020-13", "20-01", "soon", "", "½"])
def test_an_unclear_month_is_refused(read, month):
    with pytest.raises(InputError, match="line 3: cannot tell which month"):
        read(monthly(PLANTS, "p,1,1,0,no", ["2020-01", month]), monthly(UNITS, "u,1,2,1,4", ["2020-01"]))


def test_a_month_of_the_units_only_is_refused(read):
    with pytest.raises(InputError, match=r"units.csv, line 3: the month 02 has units, but no plants"):
        read(monthly(PLANTS, "p,1,1,0,no", ["jan"]), monthly(UNITS, "u,1,2,1,4", ["1", "2"]))


@pytest.mark.parametrize(
    ("language", "month", "name"), [("en", None, None), ("pt", date(2020, 3, 1), "2020-03")]
)
def test_the_filled_template_reads_back(tmp_path, language, month, name):
    path = tmp_path / "case.xlsx"
    write_allocation_template(path, language=language)
    book = openpyxl.load_workbook(path)
    plants, units = book.worksheets
    plants.append([month, "dam", 100.5, 0.6, None, True])
    plants["D2"].number_format = "0%"
    units.append([month, 7, 50, 9.125, 2, 4])
    book.save(path)
    (found,), _ = read_case(path, path)
    assert (found.name, found.plants) == (name, [Plant("dam", 100.5, 0.6, 0, True)])
    assert found.units == [Unit("7", 50, 9.125, 2, 4)]
    with pytest.raises(InputError, match="may hold your work"):
        write_allocation_template(path)


def test_proposed_plants_hold_for_every_month_or_for_those_named(read, tmp_path):
    both = ["2020-01", "2020-02"]
    months, _ = read(monthly(PLANTS, "p,1,1,0,no", both), monthly(UNITS, "u,1,2,1,4", both))

    def proposed(text):
        (tmp_path / "new.csv").write_text(text)
        return read_proposed(tmp_path / "new.csv", months)[0]

    assert proposed("plant,generation\nnew,5") == {month: [Plant("new", 5)] for month in both}
    assert proposed("month,plant,generation\n2020-02,new,5") == {"2020-02": [Plant("new", 5)]}
    with pytest.raises(InputError, match="line 2: 2021-02 is not a month of the study"):
        proposed("month,plant,generation\n2021-02,new,5")
    with pytest.raises(InputError, match="line 2: plant 'P' exists already"):
        proposed("plant,generation\nP,5")


@pytest.fixture
def read_metered(tmp_path):
    street = Street(tmp_path)
    for slot in (street.slot(march(1), -1), street.slot(march(1)), street.slot(march(31), 23)):
        street.settle(slot, {"ana": (100, 900), "bia": (2000, 0), "caio": (5, 0)})
    street.settle(street.slot(march(1)), {"bia": (2500, 0)}, revision=1)

    def read(months, units):
        (tmp_path / "plants.csv").write_text(monthly(PLANTS, "p,1,1,0,no", months))
        (tmp_path / "units.csv").write_text(UNITS + units)
        return read_metered_case(tmp_path / "plants.csv", tmp_path / "units.csv", street.path)

    return read


def test_consumption_comes_from_the_ledger_by_local_month(read_metered):
    months, notes = read_metered(["2025-02", "2025-03"], "ana,,2,1,\nbia,,2,1,\nschool,7,2,1,")
    consumption = [[unit.consumption_mwh for unit in month.units] for month in months]
    assert consumption == [[0.0001, 0.002, 7], [0.0002, 0.0045, 7]]
    assert str(notes[0]) == "units.csv does not list these members, so they get nothing: caio"
    assert "lacks readings of 2025-03 for ana, bia, caio" in str(notes[2])


@pytest.mark.parametrize(
    ("month", "unit", "complaint"),
    [
        ("2025-03", "zeca", "units.csv, line 2: 'zeca' is no member"),
        ("2025-04", "ana", "plants.csv, line 2: the ledger has no readings in 2025-04"),
        ("March", "ana", "month and year"),
    ],
)
def test_what_the_ledger_lacks_is_refused(read_metered, month, unit, complaint):
    with pytest.raises(InputError, match=complaint):
        read_metered([month], f"{unit},,2,1,")
