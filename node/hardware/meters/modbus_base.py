"""What the meters that are asked over Modbus have in common."""

from abc import abstractmethod
from collections.abc import AsyncGenerator, Awaitable, Callable
from typing import Self

from pydantic import Field, model_validator

from node.hardware.meters.base import Meter, Sample
from node.hardware.modbus.address import Address
from node.hardware.modbus.line import Unit, reach
from node.hardware.wiring.context import Context

Read = Callable[[], Awaitable[Sample]]


class PolledMeter(Address, Meter):
    every_seconds: float = Field(5.0, ge=1, le=300)

    @model_validator(mode="after")
    def _often_enough(self) -> Self:
        self.check_polled(self.every_seconds)
        return self

    async def samples(self, context: Context) -> AsyncGenerator[Sample, None]:
        async with reach(self) as unit:
            read = await self.reader(unit, context)
            while True:
                yield await read()
                await context.clock.sleep(self.every_seconds)

    @abstractmethod
    async def reader(self, unit: Unit, context: Context) -> Read: ...
