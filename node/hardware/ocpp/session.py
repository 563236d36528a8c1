"""One connection of a charger: what the node answers, and what it asks.

Chargers break the schemas in small ways, such as a long model name or a misspelt unit, and a message that
is refused can hold up their queue. So what they say unasked is not validated, but read with care.
"""

import asyncio
import logging
import math
from contextlib import suppress
from typing import Any

from ocpp.exceptions import OCPPError, ValidationError
from ocpp.messages import Call, unpack
from ocpp.v16 import ChargePoint, call, call_result
from websockets.asyncio.server import ServerConnection
from websockets.exceptions import ConnectionClosed

from node.hardware.ocpp.configuration import REPORT_SECONDS, Configuration
from node.hardware.ocpp.connector import Connector
from node.hardware.ocpp.profiles import PROFILE_ID, stamp
from node.hardware.ocpp.settings import ChargerSettings
from node.hardware.wiring.context import Context
from node.hardware.wiring.faults import DeviceError

ANSWER_SECONDS = 15.0
ONLY_ACKNOWLEDGED = (
    "DiagnosticsStatusNotification",
    "FirmwareStatusNotification",
    "LogStatusNotification",
    "SecurityEventNotification",
    "SignedFirmwareStatusNotification",
)

# The libraries would log each stray packet with a traceback, and card ids with it.
UNHEARD = logging.Logger("ocpp", logging.CRITICAL + 1)


class NoAnswer(DeviceError):
    def __init__(self, action: str) -> None:
        super().__init__(f"the charger did not answer {action}", "Check the network to the charger.")


class Session:
    def __init__(
        self, connection: ServerConnection, settings: ChargerSettings, connector: Connector, context: Context
    ) -> None:
        self._connection, self._settings, self._connector = connection, settings, connector
        self._clock, self._warn = context.clock, context.warn
        self.heard_at = self._clock.now()
        self.configuration: Configuration | None = None
        self.epoch = object()  # Another one whenever the charger may have dropped our profile.
        self._prompted_at: dict[str, float] = {}
        self._asking = False
        self._link = ChargePoint(settings.id, connection, ANSWER_SECONDS, UNHEARD)
        handlers = {
            "Authorize": self._authorize,
            "BootNotification": self._boot,
            "DataTransfer": lambda **_: call_result.DataTransfer("UnknownVendorId"),
            "Heartbeat": lambda **_: call_result.Heartbeat(stamp(self._clock.now())),
            "MeterValues": self._meter_values,
            "StartTransaction": self._start,
            "StatusNotification": self._status,
            "StopTransaction": self._stop,
        } | dict.fromkeys(ONLY_ACKNOWLEDGED, lambda **_: call_result.StatusNotification())
        self._link.route_map = {
            action: {"_on_action": handler, "_skip_schema_validation": True}
            for action, handler in handlers.items()
        }

    async def listen(self) -> None:
        with suppress(ConnectionClosed):
            async for text in self._connection:
                try:
                    # The library would queue answers to nothing without bound.
                    if isinstance(unpack(text), Call) or self._asking:
                        self.heard_at = self._clock.now()
                        await self._link.route_message(text)
                except (OCPPError, TypeError, ValueError, RecursionError):
                    self._warn(DeviceError("the charger sent something that is not OCPP", "Set it to 1.6J."))

    def drop(self) -> None:
        self._connection.transport.abort()

    async def configure(self) -> None:
        answer = await self._ask(call.GetConfiguration(), validate=False)
        keys = {}
        with suppress(AttributeError, KeyError, TypeError):
            keys = {str(each["key"]): str(each.get("value", "")) for each in answer.configuration_key}
        configuration = Configuration(keys)
        for fault in configuration.faults(self._settings.cards == "any"):
            self._warn(fault)
        for key, values in configuration.changes():
            for value in values:
                with suppress(NoAnswer):
                    status = await self._status_of(call.ChangeConfiguration(key, value))
                    if status == "RebootRequired":
                        self._warn(DeviceError(f"the charger has yet to apply {key}", "Restart the charger."))
                    elif status != "Accepted":
                        continue
                break
        self.configuration = configuration
        await self.prompt("StatusNotification")
        await self.prompt("MeterValues")  # It names the transaction, which a restarted node does not know.

    async def prompt(self, message: str) -> None:
        """Not every charger can be prompted. But even a refusal shows that it is there."""
        now = self._clock.now()
        if abs(now - self._prompted_at.get(message, -math.inf)) >= REPORT_SECONDS:
            self._prompted_at[message] = now
            with suppress(NoAnswer):
                await self._ask(call.TriggerMessage(message, self._settings.connector))

    async def set_profile(self, profile: dict[str, Any]) -> str:
        return await self._status_of(call.SetChargingProfile(self._settings.connector, profile))

    async def clear_profile(self) -> str:
        """By its id alone: any other key would match profiles that are not ours."""
        return await self._status_of(call.ClearChargingProfile(id=PROFILE_ID))

    async def _status_of(self, request: Any) -> str:
        answer = await self._ask(request)
        return str(answer.status) if answer else "an error"

    async def _ask(self, request: Any, validate: bool = True) -> Any:
        """None if the answer is an error, or cannot be read."""
        asked = asyncio.ensure_future(self._link.call(request, skip_schema_validation=not validate))
        closed = asyncio.ensure_future(self._connection.wait_closed())
        self._asking = True
        try:
            await asyncio.wait([asked, closed], return_when=asyncio.FIRST_COMPLETED)
            if asked.done():
                return asked.result()
        except (OCPPError, ValidationError, TypeError, RecursionError):
            return None
        except (TimeoutError, ConnectionClosed):
            pass
        finally:
            self._asking = False
            asked.cancel()
            closed.cancel()
        raise NoAnswer(type(request).__name__)

    def _boot(self, **_: Any) -> Any:
        self.configuration, self.epoch = None, object()
        self._prompted_at.clear()
        return call_result.BootNotification(stamp(self._clock.now()), REPORT_SECONDS, "Accepted")

    def _authorize(self, id_tag: Any, **_: Any) -> Any:
        return call_result.Authorize(self._verdict(str(id_tag)))

    def _start(self, connector_id: Any, id_tag: Any, **_: Any) -> Any:
        transaction = self._connector.new_id(self._clock.now())
        if connector_id == self._settings.connector:
            self._connector.transaction, self.epoch = transaction, object()
        return call_result.StartTransaction(transaction, self._verdict(str(id_tag)))

    def _stop(self, transaction_id: Any = None, **_: Any) -> Any:
        if transaction_id == self._connector.transaction:
            self._connector.transaction, self.epoch = None, object()
        return call_result.StopTransaction()

    def _status(self, connector_id: Any, status: Any, error_code: Any = None, **_: Any) -> Any:
        if connector_id == self._settings.connector:
            self._connector.note_status(str(status), str(error_code), self._clock.now())
        return call_result.StatusNotification()

    def _meter_values(self, connector_id: Any, meter_value: Any, transaction_id: Any = None, **_: Any) -> Any:
        if connector_id == self._settings.connector:
            transaction = transaction_id if isinstance(transaction_id, int) else None
            with suppress(AttributeError, KeyError, TypeError):
                self._connector.note_samples(meter_value, transaction, self._clock.now())
        return call_result.MeterValues()

    def _verdict(self, card: str) -> Any:
        if self._settings.admits(card):
            return {"status": "Accepted"}
        self._warn(DeviceError(f"the card {card[:40]!r} was refused", "If it is yours, add it to `cards`."))
        return {"status": "Invalid"}
