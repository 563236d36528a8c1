"""The grid meter or the solar meters that evcc reads."""

from collections.abc import AsyncGenerator
from functools import partial
from typing import Literal

from pydantic import StrictBool

from node.hardware.meters.base import EXPORTING_KW, Meter, Sample
from node.hardware.wiring.context import Context
from node.hardware.wiring.evcc import Evcc, Site, connect
from node.hardware.wiring.faults import DeviceError
from node.hardware.wiring.http import Endpoint
from node.hardware.wiring.polling import RESTING_KW, STEADY_SECONDS, Stillness, poll

EVERY_SECONDS = 5.0


class EvccMeter(Meter, Endpoint):
    kind: Literal["evcc"]
    registers: StrictBool = False  # For many makes evcc has none, or only that of imports.

    @property
    def has_registers(self) -> bool:
        return self.registers

    async def samples(self, context: Context) -> AsyncGenerator[Sample, None]:
        stillness = Stillness("evcc", max(self.stale_seconds, 0 if self.registers else STEADY_SECONDS))
        async with connect(self) as evcc:
            async for sample in poll(partial(self._read, evcc, stillness, context), EVERY_SECONDS, context):
                yield sample

    async def _read(self, evcc: Evcc, stillness: Stillness, context: Context) -> Sample:
        site = await evcc.site(context.clock, self.stale_seconds)
        if context.role == "solar_meter":
            # Panels at their inverter's limit give the same power for hours.
            power_kw, registers, figures = site.solar_kw, {}, site.measured("grid", "pv")
        else:
            power_kw, registers, figures = site.grid_kw, self._registers(site), site.measured("grid")
        stillness.check(figures, context.clock.now(), resting=abs(power_kw) <= RESTING_KW)
        return Sample(site.at, power_kw, registers)

    def _registers(self, site: Site) -> dict[str, float]:
        if not self.registers:
            return {}
        registers = site.grid_registers_kwh
        exports = self.has_solar or self.invert or site.grid_kw < -EXPORTING_KW
        for name in ("import", "export") if exports else ("import",):
            if name not in registers:
                raise DeviceError(
                    f"evcc gives no {name} register for the grid meter",
                    "If this persists, remove `registers = true`, or read the meter without evcc.",
                )
        return registers
