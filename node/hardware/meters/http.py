"""Any meter that answers an HTTP request with JSON, or a bare number."""

import json
from collections.abc import AsyncGenerator
from functools import partial
from typing import ClassVar, Literal, Self
from urllib.parse import urlsplit

from pydantic import Field, model_validator

from node.hardware.meters.base import Sample
from node.hardware.meters.by_path import PathMeter, uncounted_exports
from node.hardware.meters.presets import HTTP_PRESETS, Preset
from node.hardware.wiring.context import Context
from node.hardware.wiring.faults import DeviceError
from node.hardware.wiring.http import Answer, Client, Endpoint, connect
from node.hardware.wiring.polling import RESTING_KW, STEADY_SECONDS, Stillness, poll
from node.hardware.wiring.signals import MAX_PAYLOAD_BYTES, Board, find


class HttpMeter(PathMeter, Endpoint):
    presets: ClassVar[dict[str, Preset]] = HTTP_PRESETS

    kind: Literal["http"]
    updated: str | None = None  # The path of a time or a counter that changes with each new measurement.
    every_seconds: float = Field(5.0, ge=1, le=300)

    @model_validator(mode="after")
    def _pollable(self) -> Self:
        if any(
            each.topic for each in (*self.power, *self.import_energy, *self.export_energy, *self.net_energy)
        ):
            raise ValueError("`topic` does not apply here: every figure is read from the one `url`")
        self.check_polled(self.every_seconds)
        return self

    @property
    def source(self) -> str:
        return self.origin

    async def samples(self, context: Context) -> AsyncGenerator[Sample, None]:
        vouched = self.has_registers or self.updated
        stillness = Stillness(self.origin, max(self.stale_seconds, 0 if vouched else STEADY_SECONDS))
        async with connect(self, MAX_PAYLOAD_BYTES) as client:
            async for sample in poll(
                partial(self._read, client, stillness, context), self.every_seconds, context
            ):
                yield sample

    async def _read(self, client: Client, stillness: Stillness, context: Context) -> Sample:
        now = context.clock.now()  # A slow answer may be as old as the question.
        answer, board = await self._fetch(client), Board(self.terms())
        board.keep(board.read(self.origin, answer.body), now)
        # An answer is whole, so what it lacks will not come later. A solar meter needs no registers.
        for term in board.terms:
            needed = not term.optional and (context.role == "meter" or term.quantity == "power")
            if needed and term not in board.values:
                raise board.absent(term)
        if fault := uncounted_exports(board, context):
            context.warn(fault)
        power_kw = board.total("power")
        if self.updated:
            stillness.check(self._stamp(self.updated, answer), now, resting=False)
        else:
            stillness.check(board.values, now, resting=abs(power_kw or 0.0) <= RESTING_KW)
        totals = {name: board.total(name) for name in ("import", "export", "net")}
        registers = {name: kwh for name, kwh in totals.items() if kwh is not None}
        return Sample(answer.measured_at(now, self.stale_seconds), power_kw, registers)

    async def _fetch(self, client: Client) -> Answer:
        url = self.url
        if self.preset and urlsplit(url).path in ("", "/"):
            url = self.origin + self.presets[self.preset].page
        answer = await client.ask("GET", url)
        if answer.status != 200:
            switched_off = answer.status == 403 and self.preset == "homewizard"
            raise DeviceError(
                f"{self.origin} answers with status {answer.status}",
                "Switch on Local API in the HomeWizard app, under Settings > Meters."
                if switched_off
                else "Check `url` and `preset`. Redirects are not followed, so give the final address.",
            )
        return answer

    def _stamp(self, path: str, answer: Answer) -> object:
        if not (stamp := find(json.loads(answer.body), path)):
            raise DeviceError(f"there is no `{path}` on {self.origin}", "Check the path in `updated`.")
        return stamp
