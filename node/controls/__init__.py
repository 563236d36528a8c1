"""The kinds of control. A new one is a `Control` in a file of its own, named in `AnyControl`."""

from typing import Annotated

from pydantic import Field

from node.controls.home_assistant import HomeAssistantControl
from node.controls.mqtt import MqttControl

AnyControl = Annotated[MqttControl | HomeAssistantControl, Field(discriminator="kind")]
