"""Any meter that Home Assistant knows, read from its entities."""

from collections.abc import AsyncGenerator
from typing import ClassVar, Literal, Self

from pydantic import Field, model_validator

from node.hardware.meters.base import Meter, Sample, check_quantities
from node.hardware.wiring.context import Context
from node.hardware.wiring.faults import DeviceError
from node.hardware.wiring.home_assistant import Entities, check_entities, connect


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
        if 2 * self.every_seconds > self.stale_seconds:
            raise ValueError("`stale_seconds` must be at least twice `every_seconds`")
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
                power, registers, ages = None, {}, []
                if self.power:
                    power, age = await home_assistant.total(self.power, "power")
                    ages.append(age)
                for name, entities in self._registers().items():
                    registers[name], age = await home_assistant.total(entities, "energy")
                    ages.append(age)
                # An integration that hangs leaves its last state standing. Panels rest at zero all night.
                resting = context.role == "solar_meter" and not power
                if min(ages) > self.stale_seconds and not resting:
                    raise DeviceError(
                        f"the meter's entities have not changed for {min(ages):.0f} s",
                        "Check its integration, or raise `stale_seconds` if it is that slow.",
                    )
                yield Sample(context.clock.now(), power, registers)
                await context.clock.sleep(self.every_seconds)
