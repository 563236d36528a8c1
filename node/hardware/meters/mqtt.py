"""Any meter that publishes JSON, or bare numbers, over MQTT."""

import asyncio
from collections.abc import AsyncGenerator
from typing import ClassVar, Literal, Self

from pydantic import model_validator

from node.hardware.meters.base import Meter, Sample, check_quantities
from node.hardware.meters.presets import PRESETS
from node.hardware.wiring.context import Context
from node.hardware.wiring.faults import DeviceError
from node.hardware.wiring.home_broker import connected, link_to, unreachable
from node.hardware.wiring.settings import Topic
from node.hardware.wiring.signals import Board, Signals, Term, terms_of


class MqttMeter(Meter):
    needs: ClassVar[str | None] = "home_broker"

    kind: Literal["mqtt"]
    topic: Topic | None = None
    preset: str | None = None
    channels: tuple[int | str, ...] = ()
    power: Signals = ()
    import_energy: Signals = ()
    export_energy: Signals = ()
    net_energy: Signals = ()

    @model_validator(mode="after")
    def _complete(self) -> Self:
        figures = self.power, self.import_energy, self.export_energy, self.net_energy
        if self.preset is None:
            if not any(figures):
                raise ValueError(
                    f"choose a `preset` ({', '.join(PRESETS)}), or name `power` and the registers"
                )
            check_quantities(self, *figures)
        elif self.preset not in PRESETS:
            raise ValueError(f"there is no preset {self.preset!r}; choose from {', '.join(PRESETS)}")
        elif self.topic is None:
            raise ValueError("a preset needs the device's `topic`")
        elif any(figures):
            raise ValueError("give either a `preset`, or `power` and the registers")
        known = PRESETS[self.preset][1] if self.preset else ()
        if set(self.channels) - set(known) or len(set(self.channels)) < len(self.channels):
            raise ValueError(
                f"`channels` may hold each of {list(known)} once"
                if known
                else "`channels` does not apply here"
            )
        self.terms()
        return self

    def terms(self) -> list[Term]:
        if self.preset and self.topic:
            return PRESETS[self.preset][0](self.topic.rstrip("/"), self.channels)
        return [
            *terms_of("power", self.power, "power", self.topic),
            *terms_of("import", self.import_energy, "energy", self.topic),
            *terms_of("export", self.export_energy, "energy", self.topic),
            *terms_of("net", self.net_energy, "energy", self.topic),
        ]

    @property
    def has_registers(self) -> bool:
        return any(term.quantity != "power" for term in self.terms())

    @property
    def has_power(self) -> bool:
        return any(term.quantity == "power" for term in self.terms())

    @property
    def nets_phases(self) -> bool:
        # These clamps count each phase by itself, where most utilities' meters net them.
        by_phase = self.preset == "shelly-pro-3em" or len(self.channels) > 1
        return by_phase if self.net_phases is None else self.net_phases

    async def samples(self, context: Context) -> AsyncGenerator[Sample, None]:
        decoder = Decoder(self.terms(), self.stale_seconds)
        loop = asyncio.get_running_loop()
        async with link_to(context.home_broker, decoder.board.topics) as link:
            await connected(link)
            deliveries = link.deliveries()
            review_at, heard = loop.time() + context.patience_seconds, False
            while True:
                try:
                    async with asyncio.timeout_at(review_at):
                        message = await anext(deliveries)
                    sample = decoder.feed(
                        message.topic.value, message.payload, message.retain, context.clock.now()
                    )
                except DeviceError as error:
                    context.warn(error)
                except TimeoutError:
                    deliveries = link.deliveries()  # The timeout ended the last one.
                    if not link.connected.is_set():
                        context.warn(unreachable(link))
                    elif (missing := decoder.board.missing()) or not heard:
                        context.warn(_silence(missing or f"a reading on {decoder.board.topics[0]}", context))
                    review_at, heard = loop.time() + context.patience_seconds, False
                else:
                    if sample:
                        heard = True
                        yield sample


def _silence(what: str, context: Context) -> DeviceError:
    return DeviceError(
        f"waited {context.patience_seconds:.0f} s for {what}",
        "Compare `topic`, `preset` and `path` with what `mosquitto_sub -v -t '#'` shows, and let the device "
        "report at least once a minute (on Tasmota: TelePeriod 10).",
    )


class Decoder:
    """Messages in, samples out."""

    def __init__(self, terms: list[Term], stale_seconds: float) -> None:
        self.board = Board(terms)
        self._stale_seconds = stale_seconds
        self._registers = {term for term in terms if term.quantity != "power"}
        self._round: set[Term] = set()

    def feed(self, topic: str, payload: bytes, retained: bool, now: float) -> Sample | None:
        values = self.board.read(topic, payload)
        if retained:
            # Of unknown age, so no reading. It does stand in for a register that is sent only on change.
            self.board.keep({term: values[term] for term in values.keys() & self._registers}, float("-inf"))
            return None
        self.board.keep(values, now)
        power = (
            self.board.total("power", now - self._stale_seconds) if values.keys() - self._registers else None
        )
        registers = self._complete_round(values.keys() & self._registers)
        return Sample(now, power, registers) if power is not None or registers else None

    def _complete_round(self, heard: set[Term]) -> dict[str, float]:
        """Registers that come in separate messages are given together, once all are in or one comes again."""
        needed = {term for term in self._registers if not term.optional or term in self.board.values}
        again = bool(heard & self._round)
        self._round |= heard
        if not heard or not needed <= self.board.values.keys() or not (again or needed <= self._round):
            return {}
        self._round = set()
        totals = {term.quantity: self.board.total(term.quantity) for term in needed}
        return {name: total for name, total in totals.items() if total is not None}
