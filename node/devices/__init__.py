"""What a node can move. A new device is one file here and one field of `Equipment`."""

from node.devices.battery import Battery
from node.devices.device import Device, Outlook
from node.devices.elastic import Elastic
from node.devices.generator import Generator
from node.devices.solar import Solar
from protocol.model import Model

__all__ = ["Battery", "Device", "Elastic", "Equipment", "Generator", "Outlook", "Solar"]


class Equipment(Model):
    """A member's devices. They never leave its node."""

    battery: Battery | None = None
    generator: Generator | None = None
    elastic: Elastic | None = None

    @property
    def devices(self) -> tuple[Device, ...]:
        owned = (getattr(self, name) for name in Equipment.model_fields)
        return (*(device for device in owned if device is not None), Solar())

    def initial_state(self) -> dict[str, float]:
        return {name: kwh for device in self.devices for name, kwh in device.initial_state().items()}
