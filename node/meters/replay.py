"""A recorded home played back on the node's clock, for rehearsals."""

from collections.abc import AsyncGenerator, Sequence
from typing import ClassVar, Literal

import numpy as np
from numpy.typing import NDArray
from pydantic import Field

from node.meters.base import Meter, Sample
from node.wiring.context import Context

MOST_CAUGHT_UP = 1000


class Series:
    """Load and solar in kWh per interval. It repeats before its start and after its end.

    Its registers depend on the time alone, so they go on counting while a node is down, as a real meter's do.
    """

    def __init__(
        self,
        start: float,
        interval_seconds: float,
        load_kwh: Sequence[float] | NDArray[np.float64],
        pv_kwh: Sequence[float] | NDArray[np.float64],
    ) -> None:
        self.start, self.interval_seconds = start, interval_seconds
        self.load_kwh, self.pv_kwh = np.asarray(load_kwh, dtype=float), np.asarray(pv_kwh, dtype=float)
        if not (interval_seconds > 0 and len(self.load_kwh) == len(self.pv_kwh) > 0):
            raise ValueError("a series needs an interval, and as many values of solar as of load")
        net = self.load_kwh - self.pv_kwh
        if not np.isfinite(net).all():
            raise ValueError("a series may have no gaps")
        self._sums = {
            name: np.concatenate([[0.0], np.cumsum(np.maximum(flow, 0))])
            for name, flow in (("import", net), ("export", -net))
        }

    def _place(self, at: float) -> tuple[int, int, float]:
        """Whole passes since 1970, the interval, and how much of it has gone by."""
        length = len(self.load_kwh)
        steps, rest = divmod(at - self.start % (length * self.interval_seconds), self.interval_seconds)
        return *divmod(int(steps), length), rest / self.interval_seconds

    def registers_kwh(self, at: float) -> dict[str, float]:
        passes, i, part = self._place(at)
        return {
            name: float(passes * sums[-1] + sums[i] + part * (sums[i + 1] - sums[i]))
            for name, sums in self._sums.items()
        }

    def load_and_pv_kw(self, at: float) -> tuple[float, float]:
        i, hours = self._place(at)[1], self.interval_seconds / 3600
        return float(self.load_kwh[i]) / hours, float(self.pv_kwh[i]) / hours


class ReplayMeter(Meter):
    """`file` is read by the caller, which hands over a `Series`."""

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
