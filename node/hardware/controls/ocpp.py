"""A car's charger that calls the node over OCPP 1.6J.

The node only ever limits a charge, with a profile that expires, and that is the watchdog. It never starts
or stops one, so a charger that is left alone charges.
"""

import asyncio
import math
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import TYPE_CHECKING, ClassVar, Literal, NamedTuple

from pydantic import Field, StrictBool

from node.hardware.controls.base import Command, Control, DeviceState, Port
from node.hardware.ocpp.configuration import REPORT_SECONDS
from node.hardware.ocpp.profiles import LEAST_AMPERES, Limit, amperes, in_watts, profile
from node.hardware.ocpp.settings import ChargerSettings
from node.hardware.wiring.context import Context
from node.hardware.wiring.faults import DeviceError

if TYPE_CHECKING:
    from node.hardware.ocpp.server import Server
    from node.hardware.ocpp.session import Session

OVERDUE_SECONDS = 1.5 * REPORT_SECONDS
HELD_SECONDS = 300.0


class OcppControl(Control, ChargerSettings):
    serves: ClassVar[frozenset[str]] = frozenset({"car"})

    kind: Literal["ocpp"]
    watchdog: StrictBool = True
    # A profile outlasts its order by this much, so that few renewals reach the charger, which may keep each
    # in flash. With the lease, it stays within the quarter of an hour that a car's plan has to spare.
    grace_seconds: float = Field(420.0, ge=0, le=720)

    @property
    def reads(self) -> frozenset[str]:
        return frozenset({"plugged", "power"})

    @asynccontextmanager
    async def connect(self, context: Context) -> AsyncIterator[Port]:
        from node.hardware.ocpp.server import Server

        server = Server(self, context)
        async with server.listening():
            yield OcppPort(server, self, context)


class _Installed(NamedTuple):
    epoch: object
    limit: Limit
    ahead_minutes: int
    until: float


class OcppPort:
    def __init__(self, server: "Server", control: OcppControl, context: Context) -> None:
        self._server, self._connector, self._control = server, server.connector, control
        self._clock, self._warn = context.clock, context.warn
        self._expected_by = asyncio.get_running_loop().time() + context.patience_seconds
        self._installed: _Installed | None = None
        self._must_clear = False  # It was handed back while it could not be reached.
        self._held_since: float | None = None

    async def read(self) -> DeviceState | None:
        connector, session = self._connector, self._server.session
        is_early = asyncio.get_running_loop().time() < self._expected_by
        if session is None:
            if is_early and not self._server.was_connected:
                return None
            raise self._server.absence()
        await self._catch_up(session)
        now, charging = self._clock.now(), connector.status == "Charging"
        if connector.status is None or (charging and connector.power is None):
            if is_early:
                return None
            raise DeviceError(
                f"the charger has not told its {'power' if charging else 'status'}",
                "Restart it. Check `connector`, and that the charger has a meter.",
            )
        self._note_holding(now)
        at, power_kw = connector.power if charging and connector.power else (session.heard_at, 0.0)
        unsafe = None
        if connector.error:
            unsafe = DeviceError(f"the charger reports the fault {connector.error[:40]!r}", "See its manual.")
        return DeviceState(at, power_kw, unsafe=unsafe, plugged=connector.plugged)

    async def send(self, command: Command) -> None:
        session, now = self._server.session, self._clock.now()
        if command.mode == "auto" or now >= command.expires:
            self._installed, self._must_clear = None, True
            if session and session.configuration:
                await self._clear(session)
        elif command.mode != "setpoint" or command.power_kw is None:
            raise DeviceError(f"a charger cannot be told to {command.mode}", 'It has takes = "power".')
        elif session is None:
            raise self._server.absence()
        elif self._connector.plugged:
            await self._limit(session, command.power_kw, command.expires)

    async def _catch_up(self, session: "Session") -> None:
        connector, now = self._connector, self._clock.now()
        if session.configuration is None:
            await session.configure()
        if self._must_clear:
            await self._clear(session)
        if connector.status is None or now - session.heard_at > OVERDUE_SECONDS:
            await session.prompt("StatusNotification")
        power = connector.power
        if connector.status == "Charging" and not (
            power and power.value and now - power.at <= OVERDUE_SECONDS
        ):
            await session.prompt("MeterValues")

    async def _clear(self, session: "Session") -> None:
        status = await session.clear_profile()
        self._must_clear = False
        if status not in ("Accepted", "Unknown"):  # "Unknown" says that there was none.
            raise DeviceError(
                f"asked to lift the limit, the charger answered with {status}",
                "A limit ends by itself. Check that the charger has smart charging.",
            )

    async def _limit(self, session: "Session", power_kw: float, expires: float) -> None:
        connector, control, now = self._connector, self._control, self._clock.now()
        phases = connector.phases or control.phases
        least_kw = LEAST_AMPERES * phases * control.volts / 1000
        if 0 < power_kw < 0.95 * least_kw:
            self._warn(
                DeviceError(
                    f"the car cannot charge at {power_kw:g} kW, and is given {least_kw:.1f} kW",
                    f"Set min_kw = {math.ceil(10 * least_kw) / 10} in [car].",
                )
            )
        limit = Limit(amperes(power_kw, phases, control.volts), "A")
        if session.configuration and session.configuration.takes_only_watts:
            limit = in_watts(limit.value, control.phases, control.volts)
        ahead = connector.ahead_seconds
        new = _Installed(session.epoch, limit, round(ahead / 60), expires + control.grace_seconds)
        old, self._must_clear = self._installed, False
        if old and old._replace(until=new.until) == new and expires <= old.until <= new.until:
            return
        self._installed = None
        status = await session.set_profile(
            profile(limit, connector.transaction, now + ahead, new.until + ahead)
        )
        if status == "Accepted":
            self._installed = new
        elif connector.plugged and session.epoch is new.epoch:  # Or else the charge has just ended.
            raise DeviceError(
                f"told a limit of {limit.value} {limit.unit}, the charger answered with {status}",
                "Switch on its smart charging, and switch off its own schedules and solar modes.",
            )

    def _note_holding(self, now: float) -> None:
        """Another system's profile outlives that system, and would leave the car empty in the morning."""
        if self._connector.status != "SuspendedEVSE" or self._installed:
            self._held_since = None
        elif self._held_since is None:
            self._held_since = now
        elif now - self._held_since > HELD_SECONDS:
            self._warn(
                DeviceError(
                    "the charger holds the car back, although the node has set no limit",
                    "Remove its own schedules, and any profile that an earlier system has left on it.",
                )
            )
