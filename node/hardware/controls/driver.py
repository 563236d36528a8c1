"""Keeps one device read, and on its setpoint for as long as that is safe.

Every few seconds, or when nudged, it reads the device, asks what it should be doing, and sends that if it is
news. A setpoint is a lease, renewed before it ends. A failed write rests the device, and
leaving hands it back.
"""

import asyncio
import contextlib
from collections.abc import Callable
from dataclasses import replace
from typing import NoReturn

from node.hardware.controls.base import Command, Control, DeviceState, Port
from node.hardware.wiring.context import Context, keep_trying
from node.hardware.wiring.faults import DeviceError

TICK_SECONDS = 5.0
# However long the market's setpoint holds, the device is only ever promised this much, and it is renewed.
LEASE_SECONDS = 180.0
RENEW_SECONDS = 45.0
REST_SECONDS = 300.0  # After a setpoint that could not be sent, the device is not offered for this long.
GOODBYE_SECONDS = 5.0
EMPTY_DOUBT_SECONDS = 180.0


class Driver:
    """`decide` says what the device should be doing at a time. With control off, nothing is ever sent."""

    def __init__(self, control: Control, context: Context, decide: Callable[[float], Command]) -> None:
        self.control, self._context, self._decide = control, context, decide
        self._reading: DeviceState | None = None
        self._sent: Command | None = None  # Unknown at first: an earlier run may have left a setpoint.
        self._rest_until = float("-inf")
        self._nudged = asyncio.Event()
        self._charged: DeviceState | None = None  # The last reading whose charge was believed.

    def reading(self, now: float) -> DeviceState | None:
        fresh = self._reading is not None and abs(now - self._reading.at) <= self.control.stale_seconds
        return self._reading if fresh else None

    def in_control(self, now: float) -> bool:
        reading = self.reading(now)
        return self.control.enabled and reading is not None and not reading.unsafe and now >= self._rest_until

    def setpoint_kw(self, now: float) -> float | None:
        """The setpoint that the device was last given, while it lasts."""
        sent = self._sent
        return sent.power_kw if sent and sent.mode == "setpoint" and now < sent.expires else None

    def is_steered(self, now: float) -> bool:
        return self._sent is not None and now < self._sent.expires

    def say_again(self) -> None:
        """The last command may have been lost."""
        self._sent = None

    def nudge(self) -> None:
        self._nudged.set()

    async def run(self) -> NoReturn:
        await keep_trying(self._serve, self._context)

    async def turn(self, port: Port) -> None:
        await self._read(port)
        if self.control.enabled:
            await self._send(port, self._decide(self._context.clock.now()))

    async def _serve(self) -> None:
        async with self.control.connect(self._context) as port:
            try:
                while True:
                    self._nudged.clear()
                    await self.turn(port)
                    await self._pause()
            finally:
                self._reading = None
                if self.control.enabled:
                    now = self._context.clock.now()
                    with contextlib.suppress(TimeoutError):
                        async with asyncio.timeout(GOODBYE_SECONDS):
                            await self._send(port, Command(self._context.role, None, now, now))

    async def _read(self, port: Port) -> None:
        try:
            reading = await port.read()
            if reading is not None:
                vet(reading, self._context.clock.now(), self.control.stale_seconds)
                if reading.unsafe:
                    self._context.warn(reading.unsafe)
                reading = self._past_a_blink(reading)
            self._reading = reading
        except DeviceError as error:
            self._reading = None
            self._context.warn(error)

    def _past_a_blink(self, reading: DeviceState) -> DeviceState:
        """Many inverters show a charge of 0 while they start or reconnect. No battery empties in a moment."""
        last = self._charged
        if (
            last
            and reading.charge == 0
            and (last.charge or 0) > 0.1
            and reading.at - last.at < EMPTY_DOUBT_SECONDS
        ):
            return replace(reading, charge=last.charge)
        self._charged = reading
        return reading

    async def _send(self, port: Port, command: Command) -> None:
        if self._sent is not None and _still_serves(self._sent, command):
            return
        self._sent = None  # If this is cut short, nobody knows what the device has.
        try:
            await port.send(command)
            self._sent = command
        except DeviceError as error:
            self._context.warn(error)
            rest = TICK_SECONDS * 2 if command.mode == "auto" else REST_SECONDS
            self._rest_until = max(self._rest_until, command.at + rest)
            if command.mode != "auto":  # It may have been half taken, so hand back without delay.
                self.nudge()

    async def _pause(self) -> None:
        clock, seconds = self._context.clock, TICK_SECONDS
        if self._sent and self._sent.mode != "auto":
            seconds = min(seconds, max(self._sent.expires - clock.now(), 0.0))
        waits = [asyncio.ensure_future(clock.sleep(seconds)), asyncio.ensure_future(self._nudged.wait())]
        try:
            await asyncio.wait(waits, return_when=asyncio.FIRST_COMPLETED)
        finally:
            for wait in waits:
                wait.cancel()


def _still_serves(sent: Command, wanted: Command) -> bool:
    """Inverters dislike being written to every few seconds, so what has not changed is not sent again."""
    if (sent.mode, sent.power_kw) != (wanted.mode, wanted.power_kw):
        return False
    gain = wanted.expires - sent.expires
    soon_over = sent.expires - wanted.at <= 2 * RENEW_SECONDS and gain >= TICK_SECONDS
    return sent.mode == "auto" or (-TICK_SECONDS < gain < RENEW_SECONDS and not soon_over)


def vet(reading: DeviceState, now: float, stale_seconds: float) -> None:
    if now - reading.at > stale_seconds:
        raise DeviceError(
            f"the device last reported {now - reading.at:.0f} s ago",
            "Check that it is on the network, and let it report at least once a minute.",
        )
    if reading.temperature_c is not None and not 1 <= reading.temperature_c <= 100:
        raise DeviceError(
            f"the temperature reads {reading.temperature_c:g} °C", "Check the tank's sensor, and its unit."
        )
    if reading.charge is not None and not 0 <= reading.charge <= 1.01:
        raise DeviceError(
            f"the charge reads {reading.charge:.0%}", "Point `charge` at a figure from 0 to 100."
        )
