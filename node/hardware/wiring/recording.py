"""A home's recorded load and solar, which a replayed meter plays."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray


class Recording:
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
