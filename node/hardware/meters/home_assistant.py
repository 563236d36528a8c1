"""Any meter that Home Assistant knows, read from its entities."""

from collections.abc import AsyncGenerator
from typing import ClassVar, Literal, Self

from pydantic import Field, model_validator

from node.hardware.meters.base import Meter, Sample, check_quantities
from node.hardware.wiring.context import Context
from node.hardware.wiring.home_assistant import Entities, check_entities, connect, total


class HomeAssistantMeter(Meter):
    needs: ClassVar[str | None] = "home_assistant"

    kind: Literal["home-assistant"]
    power: Entities = ()
    import_energy: Entities = ()
    export_energy: Entities = ()
    net_energy: Entities = ()
    every_seconds: float = Field(10.0, ge=1, le=300)

    @model_validator(mode="after")
    def _complete(self) -> Self:
        check_quantities(self, self.power, self.import_energy, self.export_energy, self.net_energy)
        check_entities("power", self.power, "power")
        for name, entities in self._registers().items():
            check_entities(f"{name}_energy", entities, "energy")
        self.check_polled(self.every_seconds)
        return self

    @property
    def has_registers(self) -> bool:
        return bool(self._registers())

    @property
    def has_power(self) -> bool:
        return bool(self.power)

    def _registers(self) -> dict[str, Entities]:
        named = {"import": self.import_energy, "export": self.export_energy, "net": self.net_energy}
        return {name: entities for name, entities in named.items() if entities}

    async def samples(self, context: Context) -> AsyncGenerator[Sample, None]:
        async with connect(context.home_assistant) as home_assistant:
            while True:
                power = await home_assistant.figures(self.power, "power")
                registers = {
                    name: await home_assistant.figures(entities, "energy")
                    for name, entities in self._registers().items()
                }
                if power:
                    at_night = context.role == "solar_meter"  # Panels rest at zero for hours.
                    await home_assistant.check_power_alive(power, self.stale_seconds, may_rest=at_night)
                else:
                    every = [figure for figures in registers.values() for figure in figures]
                    await home_assistant.check_alive(every, self.stale_seconds)
                counted = {name: total(figures) for name, figures in registers.items()}
                yield Sample(context.clock.now(), total(power) if power else None, counted)
                await context.clock.sleep(self.every_seconds)
