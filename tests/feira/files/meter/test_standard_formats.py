import json

import pytest

from feira.files.meter import MeterOptions, OpenQuestion, read_meter
from protocol.errors import InputError


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        (tmp_path / "meter").write_text(text)
        return read_meter(tmp_path / "meter", MeterOptions(**options))

    return read


def stream(suffix, unit, value, nmi="NMI1", minutes=30, day="20240601", quality="A"):
    values = ",".join([str(value)] * (1440 // minutes))
    head = f"200,{nmi},E1E2B1Q1,1,{suffix},N1,M1,{unit},{minutes},"
    return f"{head}\n300,{day},{values},{quality},,,20240603010000,\n"


def nem12(*streams):
    return "100,NEM12,202406030100,FROM,TO\n" + "".join(streams) + "900\n"


@pytest.mark.parametrize("signs", [{}, {ord(","): ";", ord("."): ","}])
def test_nem12_adds_circuits_and_leaves_out_reactive_energy(read, signs):
    text = nem12(
        stream("E1", "KWH", 0.5), stream("E2", "Wh", 250), stream("B1", "kWh", 1), stream("Q1", "kVArh", 9)
    )
    summary = read(text.translate(signs)).summary()
    assert (summary["import_kwh"], summary["export_kwh"], summary["intervals"]) == (36, 48, 48)
    assert (summary["format"], summary["start"]) == ("NEM12", "2024-06-01T00:00:00+10:00")


def test_nem12_null_and_estimated_intervals_and_a_new_interval_length(read):
    events = "400,1,40,A,,\n400,41,44,N,,\n400,45,48,S14,,\n"
    data = read(
        nem12(stream("E1", "kWh", 1, quality="V"), events, stream("E1", "kWh", 1, minutes=5, day="20240602"))
    )
    assert (data.total("import"), data.gaps) == (44 + 288, 1)
    assert any("4 estimated values" in warning for warning in data.warnings)


def test_nem12_with_two_meters_asks_which(read):
    text = nem12(stream("E1", "kWh", 1), stream("E1", "kWh", 2, nmi="NMI2"))
    with pytest.raises(OpenQuestion, match="--select NMI1"):
        read(text)
    assert read(text, select="NMI2").total("import") == 96


def test_nem12_with_a_short_day_is_refused(read):
    with pytest.raises(InputError, match="line 3: this day does not have 48 values"):
        read(nem12(stream("E1", "kWh", 7)).replace("7,", "", 1))


def entry(content, **links):
    written = "".join(f'<link rel="{rel}" href="{href}"/>' for rel, href in links.items())
    return f"<entry>{written}<content>{content}</content></entry>\n"


def channel(number, flow, value, uom=72, point=1):
    """Its ReadingType, MeterReading and IntervalBlock."""
    own = f"/UsagePoint/{point}/MeterReading/{number}"
    readings = "".join(
        f"<e:IntervalReading><e:cost>9</e:cost><e:timePeriod><e:duration>900</e:duration>"
        f"<e:start>{1717200000 + 900 * n}</e:start></e:timePeriod>"
        f"<e:value>{value}</e:value></e:IntervalReading>"
        for n in range(8)
    )
    kind = f"<e:flowDirection>{flow}</e:flowDirection><e:uom>{uom}</e:uom>"
    kind += "<e:powerOfTenMultiplier>1</e:powerOfTenMultiplier>"
    return (
        entry(f"<e:ReadingType>{kind}</e:ReadingType>", self=f"/ReadingType/{number}"),
        entry("<e:MeterReading/>", self=own, related=f"/ReadingType/{number}"),
        entry(f"<e:IntervalBlock>{readings}</e:IntervalBlock>", self=f"{own}/IntervalBlock/1"),
    )


def feed(*channels):
    entries = "".join(part for parts in zip(*channels, strict=True) for part in parts)
    spaces = 'xmlns="http://www.w3.org/2005/Atom" xmlns:e="http://naesb.org/espi"'
    return f'<?xml version="1.0"?>\n<feed {spaces}>{entries}</feed>'


def test_green_button_follows_links_to_each_blocks_unit_and_direction(read):
    summary = read(feed(channel(1, 1, 50), channel(2, 19, 25), channel(3, 1, 7, uom=169, point=2))).summary()
    assert (summary["import_kwh"], summary["export_kwh"], summary["interval_minutes"]) == (4, 2, 15)
    assert (summary["format"], summary["start"]) == ("Green Button XML", "2024-06-01T00:00:00+00:00")


def test_green_button_with_two_homes_asks_which(read):
    text = feed(channel(1, 1, 50), channel(2, 1, 25, point=2))
    with pytest.raises(OpenQuestion, match="--select 1"):
        read(text)
    assert read(text, select="2").total("import") == 2


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (feed(channel(1, 1, 50))[:-40], "cut short"),
        (feed(channel(1, 1, "many")), "line 4: this IntervalReading"),
        (feed(channel(1, 1, 5, uom=169)), "no readings of electrical energy"),
        ('<!DOCTYPE a [<!ENTITY b "c">]><a><IntervalBlock>&b;</IntervalBlock></a>', "entities"),
        ('<?xml version="1.0"?><!DOCTYPE a [<!ENTITY b "c">]><a>&b;</a>', "entities"),
        ("<IntervalBlock>" * 100, "past the limit"),
        ('<?xml version="1.0"?><invoice/>', "XML"),
    ],
    ids=lambda value: value[:20],
)
def test_bad_xml_is_refused(read, text, words):
    with pytest.raises(InputError, match=words):
        read(text)


def test_real_downloads_give_their_known_totals(shared):
    folder = shared / "data" / "exports"
    for name, expected in json.loads((folder / "expected.json").read_text()).items():
        direction = "import" if name == "home-assistant-history.csv" else None
        found = read_meter(
            folder / name, MeterOptions(timezone=expected["timezone"], direction=direction)
        ).summary()
        assert found["start"] == expected["first_interval_start"], name
        for key in ("interval_minutes", "intervals", "import_kwh", "export_kwh", "load_kwh", "pv_kwh"):
            assert found[key] == pytest.approx(expected[key], abs=1e-3), (name, key)
