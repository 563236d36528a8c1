"""What a node can move. A new device is one file here and one field of `Equipment`."""

from typing import get_args

from node.devices.battery import Battery
from node.devices.car import Car
from node.devices.device import Device, Outlook
from node.devices.elastic import Elastic
from node.devices.generator import Generator
from node.devices.reservoir import Reservoir
from node.devices.solar import Solar
from node.devices.water_heater import WaterHeater
from protocol.model import Model

__all__ = [
    "KINDS",
    "Battery",
    "Car",
    "Device",
    "Elastic",
    "Equipment",
    "Generator",
    "Outlook",
    "Solar",
    "WaterHeater",
]


class Equipment(Model):
    """A member's devices. They never leave its node."""

    battery: Battery | None = None
    generator: Generator | None = None
    elastic: Elastic | None = None
    car: Car | None = None
    water_heater: WaterHeater | None = None

    @property
    def owned(self) -> tuple[Device, ...]:
        given = (getattr(self, name) for name in Equipment.model_fields)
        return tuple(device for device in given if device is not None)

    @property
    def devices(self) -> tuple[Device, ...]:
        """With the panels, which need no settings."""
        return (*self.owned, Solar())

    @property
    def reservoirs(self) -> tuple[Reservoir, ...]:
        return tuple(device for device in self.owned if isinstance(device, Reservoir))

    def device(self, name: str) -> Device | None:
        return next((device for device in self.devices if device.name == name), None)

    def initial_state(self) -> dict[str, float]:
        return {name: kwh for device in self.devices for name, kwh in device.initial_state().items()}


# Every kind of device, by name.
KINDS: dict[str, type[Device]] = {
    **{name: get_args(field.annotation)[0] for name, field in Equipment.model_fields.items()},
    Solar.name: Solar,
}
