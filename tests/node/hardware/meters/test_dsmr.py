import asyncio
import json
import os
import termios
import tty
from contextlib import suppress
from datetime import UTC, datetime

import pytest

from node.devices import Equipment
from node.hardware.checkup import check_hardware
from node.hardware.meters.dsmr import MAX_TELEGRAM_BYTES, Frames, parse, timestamp, verified
from node.hardware.settings import Hardware
from node.hardware.wiring.faults import DeviceError
from tests.node.hardware.stand_ins import START, SetClock, causes, make_home, running, telegram, until


@pytest.fixture
def terminal():
    """(the meter's end, the port's name, the port)."""
    meter, port = os.openpty()
    tty.setraw(port)
    os.set_blocking(meter, False)
    yield meter, os.ttyname(port), port
    os.close(meter)
    os.close(port)


async def check(meter, seconds=20):
    hardware = Hardware.model_validate({"meter": {"kind": "dsmr", **meter}})
    return (await check_hardware(hardware, Equipment(), "Europe/Amsterdam", SetClock(), seconds=seconds))[0]


def test_real_telegrams(shared):
    folder = shared / "data/live"
    expected = {k: v for k, v in json.loads((folder / "expected.json").read_text()).items() if "dsmr" in k}
    assert len(expected) == 7
    for name, right in expected.items():
        (framed,) = Frames().feed((folder / name).read_bytes())
        sample = parse(verified(framed), 0)
        assert sample.power_kw * 1000 == pytest.approx(right["power_w"]), name
        registers = {"import": right["import_kwh"], "export": right["export_kwh"]}
        assert sample.registers_kwh == pytest.approx(registers, abs=1e-9), name


@pytest.mark.parametrize(
    ("stamp", "zone", "hour"),
    [
        ("261025023000S", "Europe/Amsterdam", 0),
        ("261025023000W", "Europe/Amsterdam", 1),
        ("261025033000S", "Europe/Vilnius", 0),
    ],
)
def test_the_summer_flag_settles_the_doubled_hour(stamp, zone, hour):
    moment = timestamp(telegram(stamp=stamp).decode(), zone)
    assert moment == datetime(2026, 10, 25, hour, 30, tzinfo=UTC).timestamp()


def test_telegrams_are_found_among_noise_however_the_stream_is_cut():
    stream = telegram()[40:] + b"\xff/\x00" + telegram() + telegram()[:90] + telegram(imported=101)
    for size in (1, 7, 4096):
        frames = Frames()
        found = [each for i in range(0, len(stream), size) for each in frames.feed(stream[i : i + size])]
        assert found == [telegram(), telegram(imported=101)]


def test_endless_noise_is_not_kept():
    frames = Frames()
    for _ in range(100):
        assert frames.feed(b"/noise" * 500) == []
    assert len(frames._buffer) <= MAX_TELEGRAM_BYTES


@pytest.mark.parametrize("damaged", [telegram().replace(b"000090", b"000990"), telegram(checksum=False)])
def test_a_telegram_that_fails_its_checksum_is_refused(damaged):
    with pytest.raises(DeviceError, match="checksum"):
        verified(damaged)


def test_a_value_without_a_unit_is_refused():
    with pytest.raises(DeviceError, match="no unit"):
        parse(telegram().decode().replace("*kW)", ")"), 0)


@pytest.mark.parametrize(("legacy", "speed"), [(False, termios.B115200), (True, termios.B9600)])
async def test_a_slot_over_a_serial_port(terminal, legacy, speed):
    meter, device, port = terminal
    clock = SetClock()

    async def report(*figures):
        data = telegram(clock.time, *figures, checksum=not legacy)
        with suppress(BlockingIOError):  # Like a meter, it talks whether or not anybody listens.
            os.write(meter, bytes(byte | byte.bit_count() % 2 << 7 for byte in data) if legacy else data)

    async with running(
        make_home({"meter": {"kind": "dsmr", "device": device, "legacy": legacy}}, clock)
    ) as home:
        present = await until(lambda: home.present(START), lambda: report(100, 50, -0.8))
        assert (present.load_kw, present.pv_kw) == (0, 0.8)
        assert termios.tcgetattr(port)[4] == speed
        clock.time += 900
        (metered,) = await until(lambda: home.finished(clock.time), lambda: report(100.3, 50.05, 1.2))
    assert (metered.slot, metered.import_wh, metered.export_wh) == (START, 300, 50)


async def test_tcp_with_a_wrong_meter_clock_and_a_dropped_connection():
    clock, registers = SetClock(), [100.0]

    async def gateway(reader, writer):
        writer.write(telegram(imported=registers[0], power_kw=1.0, stamp="000101000000W"))
        writer.close()

    async with await asyncio.start_server(gateway, "127.0.0.1", 0) as server:
        url = f"tcp://127.0.0.1:{server.sockets[0].getsockname()[1]}"
        async with running(make_home({"meter": {"kind": "dsmr", "url": url}}, clock)) as home:
            await until(lambda: home.present(START))
            registers[0] = 100.25
            await until(lambda: home.net_kwh(START))
            clock.time += 900
            (metered,) = await until(lambda: home.finished(clock.time))
        finding = await check({"url": url})
    assert (metered.slot, metered.import_wh) == (START, 250)
    assert "time of arrival" in causes(home, clock)
    assert finding.ok
    assert "importing 1.000 kW" in finding.detail
    assert "1999-12-31" in finding.detail


async def test_the_check_names_the_remedy(terminal, tmp_path, free_port):
    assert "dialout" in (await check({"device": str(tmp_path / "ttyUSB0")})).remedy
    assert "on the network" in (await check({"url": f"tcp://127.0.0.1:{free_port}"})).remedy
    assert "switched on" in (await check({"device": terminal[1]}, seconds=0.1)).remedy

    async def old_meter(reader, writer):
        writer.write(telegram(checksum=False))
        await reader.read()
        writer.close()

    async with await asyncio.start_server(old_meter, "127.0.0.1", 0) as server:
        finding = await check({"url": f"tcp://127.0.0.1:{server.sockets[0].getsockname()[1]}"}, seconds=1)
    assert not finding.ok
    assert "legacy = true" in finding.remedy
