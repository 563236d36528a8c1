"""What a device has said over MQTT, and how old that makes its state."""

import math

from node.hardware.controls.base import THERMOMETER_SECONDS, DeviceState
from node.hardware.wiring.faults import DeviceError
from node.hardware.wiring.home_assistant import RESTING_KW
from node.hardware.wiring.signals import Board, Term

ONLINE = {b"online": True, b"true": True, b"1": True, b"offline": False, b"false": False, b"0": False}


class Reports:
    """Of a device that repeats all its figures. Its state is as old as the oldest."""

    def __init__(self, board: Board) -> None:
        self.board = board

    def take(self, topic: str, payload: bytes, retained: bool, now: float) -> None:
        values = self.board.read(topic, payload)
        if not retained:  # A retained state may be days old, but it does show the device's keys.
            self.board.keep(values, now)

    def lose_touch(self) -> None:
        """The broker is out of reach."""

    def missing(self) -> str | None:
        """In words, what is still waited for. Raises if waiting is not what it takes."""
        return self.board.missing()

    def state(self, now: float) -> DeviceState:
        board = self.board
        plugged = board.total("plugged")
        return DeviceState(
            self._at(now),
            board.total("power"),
            board.total("charge"),
            plugged=None if plugged is None else bool(plugged),
            temperature_c=board.total("temperature"),
        )

    def _at(self, now: float) -> float:
        return min(self.board.heard_at.values(), default=now)


class ChangeReports(Reports):
    """Of a charger or a heater, which may report a plug, a temperature or a power at rest only as it changes.

    These stand while the device shows life: by any message, or by a last will that has not been carried out.
    """

    def __init__(self, board: Board, availability_topic: str | None, stale_seconds: float) -> None:
        super().__init__(board)
        self._availability_topic = availability_topic
        self._thermometer_seconds = max(THERMOMETER_SECONDS, stale_seconds)
        self._online: bool | None = None
        self._spoke_at = -math.inf
        self._faults: dict[str, DeviceError] = {}  # By topic.

    def take(self, topic: str, payload: bytes, retained: bool, now: float) -> None:
        try:
            if topic == self._availability_topic:
                self._take_availability(topic, payload)
            else:
                self._take_figures(topic, payload, retained, now)
        except DeviceError as error:
            self._faults[topic] = DeviceError(error.cause, error.remedy)
            # Silence may follow a change that was not understood, so the old values are void.
            self.board.forget(topic)
            raise

    def _take_availability(self, topic: str, payload: bytes) -> None:
        self._online = ONLINE.get(payload.strip().lower())
        if self._online is None:
            raise DeviceError(
                f"{topic} says {payload.decode(errors='replace')!r:.40}",
                "Let `availability_topic` name the device's last will, which is `online` or `offline`.",
            )
        self._faults.pop(topic, None)

    def _take_figures(self, topic: str, payload: bytes, retained: bool, now: float) -> None:
        if values := self.board.read(topic, payload):
            self._faults.pop(topic, None)
        if retained:  # It comes again with each new connection, and is no news then.
            known = self.board.values
            values = {term: v for term, v in values.items() if not _flows(term, v) and known.get(term) != v}
        else:
            self._spoke_at = now
        self.board.keep(values, now)

    def lose_touch(self) -> None:
        self._online = None  # A broker that restarts carries out no last will.

    def missing(self) -> str | None:
        if self._online is False:
            raise DeviceError(
                f"{self._availability_topic} says that the device is offline", "Check its power and network."
            )
        for fault in self._faults.values():
            raise DeviceError(fault.cause, fault.remedy)
        silent = not self._online and self._spoke_at == -math.inf
        return super().missing() or ("a message that is not a retained one" if silent else None)

    def _at(self, now: float) -> float:
        times = [now if self._online else self._spoke_at]
        for term, at in self.board.heard_at.items():
            overdue = term.quantity == "temperature" and now - at > self._thermometer_seconds
            if overdue or _flows(term, self.board.values[term]):
                times.append(at)
        return min(times)


def _flows(term: Term, value: float) -> bool:
    return term.quantity == "power" and abs(value) >= RESTING_KW
