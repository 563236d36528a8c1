"""Readings that cannot be true of this house. A running node and the health check judge them alike."""

from node.devices import KINDS, Equipment
from node.hardware.settings import Hardware
from node.hardware.wiring.faults import DeviceError

NOISE_KW = 0.03


def reversed_clamp(grid_kw: float, hardware: Hardware, equipment: Equipment) -> DeviceError | None:
    meter = hardware.meter
    devices = [*(device.name for device in equipment.owned), *hardware.control.present()]
    sources = meter.has_solar, hardware.solar_meter, *(KINDS[name].can_export for name in devices)
    if grid_kw >= -NOISE_KW or not meter.can_be_reversed or any(sources):
        return None
    return DeviceError(
        f"a home with no solar or battery is exporting {-grid_kw * 1000:.0f} W, so the node offers nothing",
        f"If its clamp is on backwards, set `invert = {str(not meter.invert).lower()}` in [meter]. "
        "If the home has panels, set `has_solar = true`.",
    )


def device_fault(name: str, power_kw: float, equipment: Equipment) -> DeviceError | None:
    device = equipment.device(name)
    cause = device.implausible(power_kw) if device else None
    return DeviceError(cause, "Check the unit of `power` (W or kW).") if cause else None
