"""The kinds of meter. A new one is a `Meter` in a file of its own, named in `AnyMeter`."""

from typing import Annotated

from pydantic import BeforeValidator, Field

from node.meters.dsmr import DsmrMeter
from node.meters.home_assistant import HomeAssistantMeter
from node.meters.mqtt import MqttMeter
from node.meters.replay import ReplayMeter
from node.wiring.settings import names_its_kind

AnyMeter = Annotated[
    DsmrMeter | MqttMeter | HomeAssistantMeter | ReplayMeter,
    Field(discriminator="kind"),
    BeforeValidator(names_its_kind),
]
