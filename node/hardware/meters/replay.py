"""A recorded home played back on the node's clock, for rehearsals."""

from collections.abc import AsyncGenerator
from typing import ClassVar, Literal

from pydantic import Field

from node.hardware.meters.base import Meter, Sample
from node.hardware.wiring.context import Context

MOST_CAUGHT_UP = 1000


class ReplayMeter(Meter):
    """`file` is read by the caller, which hands over a `Recording`."""

    can_be_reversed: ClassVar[bool] = False
    sees_devices: ClassVar[bool] = False

    kind: Literal["replay"]
    file: str | None = None  # Under [solar_meter] it is left out: the panels are those of [meter]'s file.
    max_kw: float = Field(100_000.0, gt=0)

    async def samples(self, context: Context) -> AsyncGenerator[Sample, None]:
        series, step = context.series, 30
        assert series is not None
        tick = int(context.clock.now() // step)
        while True:
            # On a fast clock a busy process wakes late. Giving every tick keeps the slots exact even so.
            latest = int(context.clock.now() // step)
            for at in range(max(tick, latest - MOST_CAUGHT_UP) * step, latest * step + 1, step):
                load, pv = series.load_and_pv_kw(at)
                if context.role == "solar_meter":
                    yield Sample(at, pv)
                else:
                    yield Sample(at, load - pv, series.registers_kwh(at))
            tick = latest + 1
            await context.clock.sleep(max(0.001, tick * step - context.clock.now()))
