"""A device that reports over MQTT, and takes its setpoints as JSON on a topic."""

import asyncio
import json
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import ClassVar, Literal, Self

from pydantic import model_validator

from broker.mqtt import MqttLink
from node.devices import Device
from node.hardware.controls.base import LOADS, Command, Control, DeviceState, Port
from node.hardware.controls.mqtt_reports import ChangeReports, Reports
from node.hardware.wiring.context import Context
from node.hardware.wiring.faults import DeviceError
from node.hardware.wiring.home_broker import connected, link_to, unreachable
from node.hardware.wiring.settings import Topic
from node.hardware.wiring.signals import Board, Signal, Signals, Term, plug_term, terms_of


class MqttControl(Control):
    needs: ClassVar[str | None] = "home_broker"

    kind: Literal["mqtt"]
    topic: Topic | None = None
    power: Signals = ()
    charge: Signal | None = None
    plugged: Signal | None = None
    temperature: Signal | None = None
    availability_topic: Topic | None = None
    command_topic: Topic | None = None  # By default feira/DEVICE/set.
    payload: Literal["json", "on-off"] = "json"  # The latter for a relay that cannot read JSON.

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if self.availability_topic in Board(self.terms()).topics:
            raise ValueError("`availability_topic` must be a topic of its own")
        if self.temperature and self.temperature.invert:
            raise ValueError("`temperature` cannot be inverted")
        if self.only_switches and self.command_topic is None:
            raise ValueError('payload = "on-off" needs the relay\'s `command_topic`')
        return self

    def check_for(self, device: type[Device]) -> None:
        if device.name not in LOADS and (self.availability_topic or self.only_switches):
            key = "availability_topic" if self.availability_topic else "payload"
            raise ValueError(f"`{key}` does not apply to [control.{device.name}]")

    @property
    def only_switches(self) -> bool:
        return self.payload == "on-off"

    def terms(self) -> list[Term]:
        terms = terms_of("power", self.power, "power", self.topic)
        if self.charge:
            terms += terms_of("charge", [self.charge], "charge", self.topic)
        if self.temperature:
            terms += terms_of("temperature", [self.temperature], "temperature", self.topic)
        if self.plugged:
            terms.append(plug_term(self.plugged, self.topic))
        return terms

    @property
    def reads(self) -> frozenset[str]:
        return frozenset(term.quantity for term in self.terms())

    @asynccontextmanager
    async def connect(self, context: Context) -> AsyncIterator[Port]:
        board, will = Board(self.terms()), self.availability_topic
        reports = ChangeReports(board, will, self.stale_seconds) if context.role in LOADS else Reports(board)
        async with link_to(context.home_broker, board.topics + ([will] if will else [])) as link:
            await connected(link)
            port = MqttPort(link, reports, self, context)
            listener = asyncio.create_task(port.listen())
            try:
                yield port
            finally:
                listener.cancel()


class MqttPort:
    def __init__(self, link: MqttLink, reports: Reports, control: MqttControl, context: Context) -> None:
        self._link, self._reports, self._control, self._context = link, reports, control, context
        self._board = reports.board
        self._expected_by = asyncio.get_running_loop().time() + context.patience_seconds

    async def listen(self) -> None:
        async for message in self._link.deliveries():
            try:
                self._reports.take(
                    message.topic.value, message.payload, message.retain, self._context.clock.now()
                )
            except DeviceError as error:
                if not message.retain:
                    self._context.warn(error)
                continue
            if not self._board.misspelt() and (fault := self._board.lacking()):
                self._context.warn(fault)

    async def read(self) -> DeviceState | None:
        if not self._link.connected.is_set():
            self._reports.lose_touch()
            raise unreachable(self._link)
        if fault := self._board.misspelt():
            raise fault
        if missing := self._reports.missing():
            if asyncio.get_running_loop().time() < self._expected_by:
                return None
            raise DeviceError(
                f"waited {self._context.patience_seconds:.0f} s for {missing}",
                "Compare `topic` and `path` with what `mosquitto_sub -v -t '#'` shows, and let the device "
                "report at least once a minute.",
            )
        return self._reports.state(self._context.clock.now())

    async def send(self, command: Command) -> None:
        if not self._link.connected.is_set():
            raise unreachable(self._link)
        if self._control.only_switches:
            payload = "off" if command.power_kw == 0 else "on"
        else:
            payload = json.dumps(command.fields())
        topic = self._control.command_topic or f"feira/{self._context.role}/set"
        # Never retained: a device that restarts must not find an old setpoint waiting.
        self._link.publish(topic, payload.encode(), reliable=True)
