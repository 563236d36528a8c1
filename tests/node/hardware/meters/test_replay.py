import asyncio
import gc
import subprocess
import sys

import pytest

from feira.pilot.files.replay import read_replay, replay_series
from node.hardware.settings import Hardware
from node.hardware.wiring.recording import Recording
from protocol.errors import InputError
from tests.node.hardware.stand_ins import START, SetClock, make_home, running, until

TABLES = {"meter": {"kind": "replay"}, "solar_meter": {"kind": "replay"}}
SERIES = Recording(START - 7 * 86_400, 900, [0.3, 0.1, 0.2, 0.4], [0.1, 0.6, 0.2, 0.0])


class LeapingClock(SetClock):
    """Each sleep takes a slot, and no real time. `each_step` is called after it."""

    def __init__(self, each_step):
        super().__init__()
        self.each_step = each_step

    async def sleep(self, seconds):
        self.time += 900
        self.each_step()
        await asyncio.sleep(0)


def write(folder, hours):
    rows = [f"2026-01-{1 + h // 24:02}T{h % 24:02}:00:00+01:00,{h % 24 / 10},0.5" for h in range(hours)]
    (folder / "home.csv").write_text("\n".join(["timestamp,load_kwh,pv_kwh", *rows]))
    return folder / "home.csv"


async def test_a_replay_repeats_and_its_slots_are_exact_however_late_the_node_wakes():
    clock = SetClock()
    async with running(make_home({"meter": TABLES["meter"]}, clock, series=SERIES)) as home:
        await until(lambda: home.present(START))
        clock.time += 4500
        metered = await until(lambda: home.finished(clock.time))
    assert [(m.import_wh, m.export_wh) for m in metered] == [(200, 0), (0, 500), (0, 0), (400, 0), (200, 0)]
    assert (metered[1].load_kwh, metered[1].pv_kwh) == (0, 0.5)


async def test_a_replayed_solar_meter_tells_load_from_solar():
    async with running(make_home(TABLES, series=SERIES)) as home:
        present = await until(lambda: (present := home.present(START)) and present.pv_kw and present)
    assert (present.load_kw, present.pv_kw) == pytest.approx((1.2, 0.4))


async def test_a_week_leaves_nothing_behind():
    objects, metered = {}, [0]

    def each_step():
        metered[0] += sum(m.import_wh for m in home.finished(clock.time))
        if (day := (clock.time - START) / 86_400) in (1, 7):
            gc.collect()
            objects[day] = len(gc.get_objects()), len(str(home.snapshot())), metered[0]

    clock = LeapingClock(each_step)
    async with running(make_home({"meter": TABLES["meter"]}, clock, series=SERIES)) as home:
        await until(lambda: 7 in objects)
    assert objects[7][2] - objects[1][2] == 6 * 24 * 600
    assert objects[7][0] - objects[1][0] < 100
    assert objects[7][1] < 600


def test_a_file_repeats_by_whole_days(tmp_path):
    write(tmp_path, 30)
    hardware = Hardware.model_validate({"meter": {"kind": "replay", "file": "home.csv"}})
    series = replay_series(hardware, tmp_path, "UTC")
    assert series.load_and_pv_kw(START) == pytest.approx((1.1, 0.5))  # 11:00 at +01:00, months later.


def test_a_bad_or_missing_file_is_refused(tmp_path):
    with pytest.raises(InputError, match=r"absent\.csv"):
        read_replay(tmp_path / "absent.csv", "UTC")
    with pytest.raises(InputError, match="nothing to play"):
        make_home(TABLES)


def test_a_replay_loads_no_heavy_library_and_no_other_adapters(tmp_path):
    script = (
        "import sys, pathlib, node.hardware.live, node.hardware.checkup, feira.pilot.files.replay as replay;"
        "replay.read_replay(pathlib.Path(sys.argv[1]), 'UTC');"
        "print({'pandas', 'cvxpy', 'httpx', 'serial', 'dsmr_parser', 'openpyxl'} & set(sys.modules))"
    )
    result = subprocess.run(
        [sys.executable, "-c", script, write(tmp_path, 24)], capture_output=True, text=True
    )
    assert result.stdout == "set()\n", result.stderr
