"""The kinds of control. A new one is a `Control` in a file of its own, named in `AnyControl`."""

from typing import Annotated

from pydantic import BeforeValidator, Field

from node.hardware.controls.evcc import EvccControl
from node.hardware.controls.home_assistant import HomeAssistantControl
from node.hardware.controls.modbus import ModbusControl
from node.hardware.controls.mqtt import MqttControl
from node.hardware.controls.ocpp import OcppControl
from node.hardware.controls.sunspec import SunSpecControl
from node.hardware.wiring.settings import names_its_kind

AnyControl = Annotated[
    MqttControl | EvccControl | HomeAssistantControl | SunSpecControl | ModbusControl | OcppControl,
    Field(discriminator="kind"),
    BeforeValidator(names_its_kind),
]
