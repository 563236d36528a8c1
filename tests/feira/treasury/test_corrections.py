import pytest

from coordinator.ledger import Books, verify
from coordinator.ledger.corrections import Correction, correct
from feira.files.meter import read_meter
from feira.treasury.corrections import readings_by_slot
from protocol.errors import InputError
from tests.coordinator.ledger.street import Street, march


@pytest.fixture
def street(tmp_path):
    street = Street(tmp_path)
    street.settle_days(march(1), march(1))
    return street


def read(street, header, rows):
    path = street.path.with_name("utility.csv")
    path.write_text("\n".join([header, *rows]))
    data = read_meter(path, default_timezone="America/Sao_Paulo")
    return readings_by_slot(data, street.charter.calendar, street.slot(march(1)), street.slot(march(2)))


def test_only_slots_that_are_measured_whole_are_taken(street):
    times = ["00:30", "01:00", "01:30", "02:00", "03:00", "03:30"]
    found = read(street, "start,import_kwh,export_kwh", [f"2025-03-01 {time},0.75,0.001" for time in times])
    assert found.by_slot == {street.slot(march(1), hour): (1500, 2) for hour in (1, 3)}
    assert found.warnings == ["Slots that the file does not measure whole are left alone: 2."]


@pytest.mark.parametrize(
    ("header", "rows", "complaint"),
    [
        ("start,import_kwh", [f"2025-03-01 {hour:02}:00,1" for hour in (0, 2, 4, 6)], "whole intervals"),
        ("start,import_kwh", [f"2024-03-01 {hour:02}:00,1" for hour in range(4)], "none of that is among"),
        ("start,pv_kwh", [f"2025-03-01 {hour:02}:00,1" for hour in range(4)], "neither import"),
    ],
)
def test_a_file_that_cannot_correct_is_refused(street, header, rows, complaint):
    with pytest.raises(InputError, match=complaint):
        read(street, header, rows)


def test_a_missing_register_keeps_the_ledgers_value(street):
    found = read(street, "start,import_kwh", [f"2025-03-01 {hour:02}:00,0.01" for hour in range(4)])
    assert correct(street.ledger, "ana", found.by_slot).import_wh == 40
    assert street.ledger.totals()["ana"][:2] == (40, 24_000)


def test_a_correction_counts_once_outranks_the_node_and_can_itself_be_corrected(street):
    slot = street.slot(march(1))
    readings = {slot: (3000, 0), slot + 3600: (2000, 0), street.slot(march(5)): (1, 0)}
    expected = Correction(corrected=1, unchanged=1, unsettled=1, import_wh=1000, amount=1_000_000)
    with Books(street.path) as books:
        assert correct(books, "bia", readings) == expected
    assert street.ledger.totals()["bia"].import_wh == 48_000
    assert correct(street.ledger, "bia", readings) == expected
    assert correct(street.ledger, "bia", readings) == Correction(unchanged=2, unsettled=1)
    street.settle(slot, {"bia": (1, 0)}, revision=7)
    assert street.ledger.totals()["bia"].import_wh == 49_000
    assert correct(street.ledger, "bia", {slot: (2500, 0)}).import_wh == -500
    assert correct(street.ledger, "caio", {slot: (0, 0)}).corrected == 1
    assert verify(street.path).ok
    with pytest.raises(InputError, match="'zeca' has never been a member"):
        correct(street.ledger, "zeca", readings)
