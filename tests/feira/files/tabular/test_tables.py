import gzip
import io
import zipfile
from datetime import UTC, date, datetime
from decimal import Decimal

import pytest
from openpyxl import Workbook

from feira.files.tabular import grid, sources
from feira.files.tabular.tables import read_table
from protocol.errors import InputError

COLUMNS = {"name": ["usina"], "price": ["preço"], "firm": ["firme"]}
CLEAN = "name,price,firm\nSão João,1234.5,yes\nItá,-0.25,no\n"


@pytest.fixture
def table_of(tmp_path):
    def read(content, columns=None, **options):
        path = tmp_path / "table.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(path, columns, **options)

    return read


def zipped(files):
    data = io.BytesIO()
    with zipfile.ZipFile(data, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return data.getvalue()


def workbook(rows, change=lambda book: None):
    book, data = Workbook(), io.BytesIO()
    for row in rows:
        book.active.append(row)
    change(book)
    book.save(data)
    return data.getvalue()


def with_sheet(xml):
    with zipfile.ZipFile(io.BytesIO(workbook([["a"]]))) as archive:
        return zipped(
            {name: archive.read(name) for name in archive.namelist()} | {"xl/worksheets/sheet1.xml": xml}
        )


WAYS = {
    **{
        name: CLEAN.encode(name)
        for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252", "cp850")
    },
    "windows line ends": CLEAN.replace("\n", "\r\n"),
    "old mac line ends": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "declared delimiter": "sep=|\n" + CLEAN.replace(",", "|"),
    "portuguese": "USINA ; Preço;Firme\nSão João;R$ 1.234,50;SIM\n Itá ;-0,25;Não\n",
    "quoted": '"name", "price", "firm"\n"São João", "1,234.5", "TRUE"\n"Itá", "(0.25)", ""\n',
    "spaces in thousands": "name;price;firm\nSão João;1\u202f234,5;s\nItá;−0,25;n\n",
    "titles and blanks": "Plants, 2025; draft\nName,Ana\n,,\n\n" + CLEAN.replace("\n", "\n\n"),
    "pasted together": "name,price,firm\nSão João,1234.5,yes\nname,price,firm\nItá,-0.25,no\n",
    "a total": CLEAN + "Total,1234.25,\n",
    "an empty first column": "".join(f",{line}\n" for line in CLEAN.splitlines()),
    "zipped": zipped({"table.csv": CLEAN}),
    "gzipped": gzip.compress(CLEAN.encode(), mtime=0),
    "workbook": workbook(
        [["Title"], [], ["Name", "Price", "Firm"], ["São João", 1234.5, True], ["Itá", "-0,25", "não"]]
    ),
}


@pytest.mark.parametrize("way", WAYS)
def test_a_table_reads_the_same_however_it_was_saved(table_of, way):
    table = table_of(WAYS[way], COLUMNS, required=COLUMNS)
    assert table.text("name") == ["São João", "Itá"]
    assert table.numbers("price").tolist() == [1234.5, -0.25]
    assert table.decimals("price") == [Decimal("1234.5"), Decimal("-0.25")]
    assert table.flags("firm").tolist() == [True, False]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("a;b\n1.200;0,5\n", [1200]),
        ("a;b\n1.200;0.5\n", [1.2]),
        ("a;b\n1,200;x\n", [1.2]),
        ("a,b\n1.200,x\n", [1.2]),
        ("a\tb\n1,200\tx\n3000\tx\n", [1.2, 3000]),
        ("a;b\n1.200.300;x\n1.200;x\n", [1_200_300, 1200]),
        ("a\tb\n4 529,522\tx\n", [4529.522]),
        ("a,b\n" + "".join(f"{n},x\n" for n in range(990, 1000)) + '"1,001",x\n', [*range(990, 1000), 1001]),
    ],
)
def test_the_decimal_mark_comes_from_the_whole_file(table_of, text, expected):
    assert table_of(text).numbers("a").tolist() == expected


@pytest.mark.parametrize(
    ("text", "line", "words"),
    [
        ("a;b\n800;x\n1.200;x\n", 3, "decimals or thousands"),
        ("a;b\n1,5;x\n2,5;x\n3.5;x\n", 4, "another decimal mark"),
        ("a,b\n1,x\n\nabc,x\n", 4, "'abc', which is not a number"),
        ("a,b\nnan,x\n", 2, "not a number"),
        ("a,b\n1e999,x\n", 2, "not a number"),
        ("a,b\n60%,x\n", 2, "not a number"),
        ("a,b\n,x\n", 2, "is empty"),
        ("a,b\n1,2\n1,5,2\n", 3, "more cells"),
        ('a,b\n1,"x\n2,y\n3,z\n', 2, "never closed"),
        ("a,A\n1,2\n", 1, "more than one column"),
        ("Title\nb,c\n1,2\n", 2, "no column 'a'"),
    ],
)
def test_a_fault_is_named_with_its_line(table_of, text, line, words):
    with pytest.raises(InputError, match=words) as caught:
        table_of(text, required=["a"]).numbers("a")
    assert caught.value.line == line


def test_blanks_and_percentages_are_taken_when_asked_for(table_of):
    table = table_of("a;b\n60%;x\n;x\n0,25;x\n")
    assert table.numbers("a", blank=1, hundred_percent=1).tolist() == [0.6, 1, 0.25]
    formatted = workbook([["a"], [0.6]], lambda book: setattr(book.active["A2"], "number_format", "0%"))
    assert table_of(formatted).numbers("a", hundred_percent=100).tolist() == [60]


def test_a_firm_called_total_and_a_table_without_rows_are_kept(table_of):
    assert table_of("name,price\nA,1\nB,2\nTotal,7\n").text("name") == ["A", "B", "Total"]
    empty = table_of("name,price\n", COLUMNS)
    assert (len(empty), empty.numbers("price").size, "firm" in empty) == (0, 0, False)
    assert empty.times("name", None).size == 0


@pytest.mark.parametrize(
    "written",
    [
        "2025-01-31T18:00:00-03:00",
        "2025-01-31 21:00Z",
        "31/01/2025 18:00",
        "1/31/25 6:00 PM",
        "31.01.2025 18.00",
        "31 de janeiro de 2025 18h00",
        "Fri, 31 Jan 2025 21:00:00 GMT",
        "202501311800",
        "1738357200",
        "45688.75",
    ],
)
def test_times_in_many_spellings(table_of, written):
    moment = datetime(2025, 1, 31, 21, tzinfo=UTC).timestamp()
    assert table_of(f"t;x\n{written};1\n").times("t", "America/Sao_Paulo").tolist() == [moment]


@pytest.mark.parametrize(
    ("written", "zone", "words"),
    [
        ("01/02/2025 10:00", "UTC", "day or the month first"),
        ("2025-02-30 10:00", "UTC", "not a date"),
        ("2025-02-03 10:61", "UTC", "not a date"),
        ("2025-02-03 10:00", None, "no time zone"),
        ("2025-03-30 02:30", "Europe/Paris", "never happened"),
        ("2025-02-03 10:00", "Lisboa", "Did you mean Europe/Lisbon"),
    ],
)
def test_doubtful_times_are_refused(table_of, written, zone, words):
    with pytest.raises(InputError, match=words):
        table_of(f"t;x\n{written};1\n").times("t", zone)


def test_workbook_dates_sheets_and_sparse_cells(table_of):
    def add(book):
        from openpyxl.utils.datetime import CALENDAR_MAC_1904

        book.epoch = CALENDAR_MAC_1904
        sheet = book.create_sheet("Preços")
        sheet["C3"], sheet["E3"], sheet["C4"], sheet["E4"] = "day", "price", date(2025, 1, 31), 0.1 + 0.2

    content = workbook([["A cover"]], add)
    for table in (table_of(content, required=["price"]), table_of(content, sheet="precos")):
        assert (table.text("day"), table.text("price"), table.lines.tolist()) == (
            ["2025-01-31"],
            ["0.3"],
            [4],
        )
    with pytest.raises(InputError, match="The sheets are 'Sheet', 'Preços'"):
        table_of(content, sheet="other")


def test_a_sheet_with_prefixes_inline_text_and_no_cell_references(table_of):
    xml = """<x:worksheet xmlns:x="urn:x"><x:sheetData>
      <x:row><x:c t="inlineStr"><x:is><x:t>a</x:t></x:is></x:c><x:c/><x:c t="str"><x:v>b</x:v></x:c></x:row>
      <x:row><x:c><x:f>1+1</x:f><x:v>2</x:v></x:c><x:c/><x:c><x:v>1E-3</x:v></x:c></x:row>
    </x:sheetData></x:worksheet>"""
    table = table_of(with_sheet(xml))
    assert (table.numbers("a").tolist(), table.numbers("b").tolist()) == ([2], [0.001])


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (b"%PDF-1.7\n", "a PDF"),
        (b"\x89PNG\r\n\x1a\n", "a PNG picture"),
        (b"\xff\xd8\xff\xe0", "a JPEG picture"),
        (b"\xd0\xcf\x11\xe0\xa1", r"\.xls"),
        (b"<!DOCTYPE html><p>Sign in", "a web page"),
        (bytes(range(256)), "not a text file"),
        (b"", "empty"),
        (workbook([["a"]])[:900], "damaged"),
        (with_sheet("<worksheet><row>"), "damaged"),
        (with_sheet('<!DOCTYPE a [<!ENTITY b "c">]><worksheet/>'), "entities"),
        (with_sheet(" " * 30_000_000), "unpacks to more than the limit"),
        (with_sheet("<a>" + '<row><c r="XFD1"><v>1</v></c></row>' * 9000 + "</a>"), "20,000,000 cells"),
        (zipped({"a.csv": "0" * 30_000_000}), "unpacks to more than the limit"),
        (gzip.compress(b"0" * 30_000_000, 1), "unpacks to more than the limit"),
        (zipped({"a.csv": "a", "b.csv": "b"}), "2 files"),
        (zipped({"content.xml": "a", "mimetype": "b"}), "OpenDocument"),
        (b"," * 30_000 + b"a", "20,000 columns"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_file_of_another_kind_is_named(table_of, content, words):
    with pytest.raises(InputError, match=words):
        table_of(content)


def test_files_past_the_limits_are_refused(tmp_path, table_of, monkeypatch):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(grid.MAX_BYTES + 1)
    with pytest.raises(InputError, match="limit of 1,000 MB"):
        read_table(tmp_path / "huge.csv")
    monkeypatch.setattr(grid, "MAX_ROWS", 10)
    with pytest.raises(InputError, match="limit of 10 rows"):
        table_of("1,2\n" * 11)


ORDERS = {"name": [], "energy_kwh": ["energy"], "price": []}


@pytest.mark.parametrize(
    "text",
    [
        "name,energy_kwh,price\n,kWh,EUR/kWh\na,1.5,0.25\nb,2,0.3",
        "name;energy;price\n(text);[Wh];[R$/MWh]\na;1500;250\nb;2000;300",
        "name,energy,price\na,1.5 kWh,0.25\nb,2,0.3 €/kWh",
        "name;energy;price\na;1500Wh;25 ct/kWh\nb;0,002 MWh;0,3",
    ],
)
def test_units_in_a_row_or_in_cells_are_converted(table_of, text):
    table = table_of(text, ORDERS)
    assert (table.text("name"), table.numbers("energy_kwh").tolist()) == (["a", "b"], [1.5, 2])
    assert table.decimals("price") == [Decimal("0.25"), Decimal("0.3")]


@pytest.mark.parametrize("cell", ["2 kW", "2 EUR"])
def test_a_unit_of_something_else_is_refused(table_of, cell):
    with pytest.raises(InputError, match=f"line 3: 'energy' cannot be in '{cell[2:]}'"):
        table_of(f"name,energy\na,1\nb,{cell}", ORDERS).numbers("energy_kwh")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "cp1252"])
def test_a_long_file_is_read_in_pieces(table_of, monkeypatch, encoding):
    monkeypatch.setattr(sources, "PIECE_BYTES", 1000)
    text = "name;price\r\n" + "".join(f"São {n};{n},5\r\n\r\n" for n in range(2000))
    table = table_of(text.encode(encoding))
    assert sources.is_long_table(table.path)
    assert (table.text("name")[-1], table.numbers("price").sum(), table.lines[-1]) == ("São 1999", 2e6, 4000)
    with pytest.raises(InputError, match="line 4002: the file is damaged"):
        table_of((text + "b;1\0\r\n").encode(encoding))
