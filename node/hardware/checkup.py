"""Reads each meter and device, and says what is wrong and how to mend it. Nothing is steered."""

import asyncio
from collections.abc import AsyncIterator, Awaitable
from contextlib import aclosing, suppress

from broker.clock import Clock
from node.devices import KINDS, Equipment
from node.hardware.controls.base import Control
from node.hardware.controls.driver import vet
from node.hardware.counting.first_look import LEAST_KW, FirstLook
from node.hardware.meters.base import Meter, Sample
from node.hardware.plausibility import device_fault, reversed_clamp
from node.hardware.settings import Hardware
from node.hardware.weather import TIMEOUT_SECONDS, WeatherSettings, fetch
from node.hardware.wiring.context import Context
from node.hardware.wiring.faults import DeviceError, Finding
from node.hardware.wiring.home_broker import CONNECT_SECONDS, connected, link_to
from node.hardware.wiring.recording import Recording


async def check_hardware(
    hardware: Hardware,
    equipment: Equipment,
    timezone: str,
    clock: Clock,
    *,
    series: Recording | None = None,
    seconds: float = 70.0,
    watch: bool = False,
) -> list[Finding]:
    """One finding for each table. It waits `seconds` for a silent device: some report once a minute.

    With `watch`, the grid meter is read until its registers bear out its power, for as long.
    """
    hardware.check_against(equipment, series)
    checks = []
    for table, adapter in hardware.adapters().items():
        warned: list[DeviceError] = []
        context = hardware.context(
            table, clock=clock, timezone=timezone, series=series, warn=warned.append, patience_seconds=seconds
        )
        work = (
            _meter(adapter, context, hardware, equipment, seconds * watch)
            if isinstance(adapter, Meter)
            else _device(adapter, context, equipment)
        )
        checks.append(_finding(table, work, warned, seconds))
    if hardware.discovery and hardware.discovery.enabled:
        checks.append(_finding("discovery", _discovery(hardware), [], seconds))
    if hardware.weather:
        checks.append(
            _finding("weather", _weather(hardware.weather, clock), [], max(seconds, TIMEOUT_SECONDS))
        )
    return list(await asyncio.gather(*checks))


async def _finding(table: str, work: Awaitable[str], warned: list[DeviceError], seconds: float) -> Finding:
    task = asyncio.ensure_future(work)
    try:
        # A little longer than the adapter's own patience, since it knows better what is missing.
        await asyncio.wait([task], timeout=seconds + 0.5)
        if not warned:
            await asyncio.wait([task], timeout=CONNECT_SECONDS + 1)
        if not task.done():
            silence = DeviceError(f"no full reading in {seconds:.0f} s", "Check that the device is on.")
            raise warned[-1] if warned else silence
        detail = task.result()
    except DeviceError as error:
        return Finding(table, False, error.cause, error.remedy)
    finally:
        task.cancel()
        await asyncio.wait([task])
    if warned:
        return Finding(table, True, f"{detail}; but {warned[0].cause}", warned[0].remedy)
    return Finding(table, True, detail)


async def _meter(
    meter: Meter, context: Context, hardware: Hardware, equipment: Equipment, watch_seconds: float
) -> str:
    power_kw, registers, look = None, {}, FirstLook(meter.max_kw)
    deadline = asyncio.get_running_loop().time() + watch_seconds
    async with aclosing(meter.samples(context)) as samples:
        async for sample in samples:
            power_kw = power_kw if sample.power_kw is None else sample.power_kw
            registers.update(sample.registers_kwh)
            look.note(sample)
            if registers if meter.has_registers and context.role == "meter" else power_kw is not None:
                break
        # A utility's own meter names its units, and cannot be wired backwards.
        doubtful = meter.can_be_reversed and registers and context.role == "meter"
        if watch_seconds and doubtful and not meter.too_much(power_kw or 0):
            await _watch(samples, look, deadline, context)
    if power_kw is not None and (fault := meter.too_much(power_kw)):
        raise fault
    if context.role == "solar_meter":
        return f"the panels give {abs(power_kw or 0):.3f} kW"
    parts = [f"{name} register {kwh:.3f} kWh" for name, kwh in sorted(registers.items(), reverse=True)]
    if power_kw is not None:
        power_kw = -power_kw if meter.invert else power_kw
        if fault := reversed_clamp(power_kw, hardware, equipment):
            raise fault
        parts.insert(0, f"{'exporting' if power_kw < 0 else 'importing'} {abs(power_kw):.3f} kW")
    if not registers:
        context.warn(
            DeviceError(
                "without registers, energy is only estimated from power",
                "Name the meter's energy registers, if it has them: see docs/hardware.md.",
            )
        )
    return ", ".join(parts)


async def _watch(samples: AsyncIterator[Sample], look: FirstLook, deadline: float, context: Context) -> None:
    with suppress(TimeoutError):
        async with asyncio.timeout_at(deadline):
            while not look.agrees:
                look.note(await anext(samples))
    if look.agrees and (look.rate_kw or 0) < LEAST_KW:
        remedy = "Unless a battery is covering the home, both are in kW and kWh, and declared as W and Wh."
        context.warn(DeviceError("it shows less than any home takes", remedy))
    elif not look.agrees:
        remedy = "Switch on a kettle, and check again."
        context.warn(
            DeviceError("the registers moved too little to confirm their unit and direction", remedy)
        )


async def _device(control: Control, context: Context, equipment: Equipment) -> str:
    async with control.connect(context) as port:
        while (reading := await port.read()) is None:
            await asyncio.sleep(0.05)
    vet(reading, context.clock.now(), control.stale_seconds)
    if reading.unsafe:
        raise reading.unsafe
    parts = [] if reading.charge is None else [f"charge {reading.charge:.0%}"]
    parts += [] if reading.plugged is None else ["plugged in" if reading.plugged else "unplugged"]
    parts += [] if reading.temperature_c is None else [f"{reading.temperature_c:.1f} °C"]
    if reading.power_kw is not None:
        if fault := device_fault(context.role, reading.power_kw, equipment):
            raise fault
        parts.append(f"{KINDS[context.role].doing(reading.power_kw)} {abs(reading.power_kw):.3f} kW")
    return ", ".join([*parts, "control is on" if control.enabled else "control is off"])


async def _discovery(hardware: Hardware) -> str:
    async with link_to(hardware.home_broker) as link:
        await connected(link)
        return f"connected to {link.address}"


async def _weather(settings: WeatherSettings, clock: Clock) -> str:
    hours = await fetch(settings, clock.now())
    return f"a forecast for {len(hours)} hours, with up to {max(hours.values()):.0f} W/m2"
