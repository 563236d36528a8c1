"""Readings that cannot be true of this house. A running node and the health check judge them alike."""

from node.devices import Equipment
from node.hardware import Hardware
from node.wiring.faults import DeviceError

NOISE_KW = 0.03


def reversed_clamp(grid_kw: float, hardware: Hardware, equipment: Equipment) -> DeviceError | None:
    meter = hardware.meter
    sources = (
        meter.has_solar,
        hardware.solar_meter,
        equipment.battery,
        equipment.generator,
        hardware.control.battery,
        hardware.control.generator,
    )
    if grid_kw >= -NOISE_KW or not meter.can_be_reversed or any(sources):
        return None
    return DeviceError(
        f"a home with no solar or battery is exporting {-grid_kw * 1000:.0f} W, so the node offers nothing",
        f"If its clamp is on backwards, set `invert = {str(not meter.invert).lower()}` in [meter]. "
        "If the home has panels, set `has_solar = true`.",
    )


def battery_fault(power_kw: float, equipment: Equipment) -> DeviceError | None:
    # An owner may lend the market only part of the inverter's power, so the margin is wide.
    if equipment.battery is None or abs(power_kw) <= 10 * equipment.battery.power_kw + 20:
        return None
    return DeviceError(
        f"a battery of {equipment.battery.power_kw:g} kW reads {power_kw:.0f} kW",
        "Check the unit of `power` (W or kW).",
    )
