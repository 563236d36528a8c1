"""What an adapter is handed besides its own table."""

import asyncio
import logging
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from typing import NoReturn

from broker.clock import Clock
from node.hardware.wiring.faults import DeviceError
from node.hardware.wiring.recording import Recording
from node.hardware.wiring.settings import HomeAssistantSettings, HomeBrokerSettings

RETRY_SECONDS = 5.0


@dataclass(frozen=True)
class Context:
    role: str  # "meter", "solar_meter", or a device's name.
    clock: Clock
    timezone: str
    warn: Callable[[DeviceError], None]
    patience_seconds: float  # Of real time, after which silence is a fault.
    home_broker: HomeBrokerSettings | None = None
    home_assistant: HomeAssistantSettings | None = None
    series: Recording | None = None


async def keep_trying(work: Callable[[], Awaitable[None]], context: Context) -> NoReturn:
    """Runs `work` for ever. Cables get pulled and devices restart, and no such fault may end the node."""
    logged = False
    while True:
        try:
            await work()
        except DeviceError as error:
            context.warn(error)
        except Exception as error:
            if not logged:
                logging.getLogger("feira.hardware").exception("%s failed unexpectedly", context.role)
            logged = True
            context.warn(DeviceError(f"unexpected {type(error).__name__}", "Please report it, with the log."))
        await context.clock.sleep(RETRY_SECONDS)
        await asyncio.sleep(0.05)  # On a fast clock, a refused connection would otherwise spin.
