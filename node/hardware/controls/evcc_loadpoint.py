"""A car on one of evcc's loadpoints, which is either paused or left alone.

Nothing that is set on a loadpoint expires, so its mode and its currents are never touched. A pause is an
energy limit that the car has already passed. evcc ranks a charging plan above that limit, and drops the
limit when the car is unplugged. So the driver's need goes in first, as a plan: if the node dies, evcc meets
it, and the next stay is as if there had been no node.

The limit and the plan end in a single watt-hour, which evcc's own page cannot enter. By that a node knows
them from the owner's, even after it was killed.
"""

import math

from node.hardware.controls.base import Command, DeviceState, Need
from node.hardware.wiring.context import Context
from node.hardware.wiring.evcc import Evcc, Loadpoint
from node.hardware.wiring.faults import DeviceError
from node.hardware.wiring.polling import RESTING_KW, STEADY_SECONDS, Stillness

MARK_KWH = 0.001
SHORTEST_PLAN_HOURS = 0.25  # evcc does not start a shorter one.


class LoadpointPort:
    def __init__(self, evcc: Evcc, number: int, stale_seconds: float, context: Context) -> None:
        self._evcc, self._number, self._stale_seconds = evcc, number, stale_seconds
        self._clock = context.clock
        self._stillness = Stillness("evcc", max(stale_seconds, STEADY_SECONDS))
        self._speed_kw = 0.0  # The most that this car was seen to take.
        self._limited = False  # evcc's state shows a write only a moment later.

    async def read(self) -> DeviceState:
        point = await self._loadpoint()
        figures = point.power_kw, point.charged_kwh
        self._stillness.check(figures, self._clock.now(), resting=point.power_kw <= RESTING_KW)
        self._speed_kw = max(self._speed_kw, point.power_kw) if point.connected else 0.0
        return DeviceState(point.at, point.power_kw, unsafe=_left_to_evcc(point), plugged=point.connected)

    async def send(self, command: Command) -> None:
        point = await self._loadpoint()
        if command.mode == "auto" or not point.connected:  # A limit set now would hold back the next car.
            await self._release(point)
        elif command.power_kw != 0:
            raise DeviceError("evcc's car can only be paused", "Set `min_kw` to `power_kw` in [car].")
        elif command.need is None:
            raise DeviceError("evcc's car is paused only under a plan", "Give the wish under [charging].")
        elif fault := _left_to_evcc(point):
            raise fault
        else:
            await self._plan(point, command.need)
            if point.limit_kwh != MARK_KWH:
                self._limited = True
                await self._evcc.set_limit(self._number, MARK_KWH)

    async def _plan(self, point: Loadpoint, need: Need) -> None:
        evcc, number = self._evcc, self._number
        plan = await evcc.plan(number)
        kwh = math.ceil(10 * max(need.energy_kwh, SHORTEST_PLAN_HOURS * plan.power_kw)) / 10 + MARK_KWH
        # evcc reckons with the charger's power, so a slower car must be due earlier.
        speed_kw = min(self._speed_kw, plan.power_kw) if self._speed_kw > RESTING_KW else plan.power_kw
        late_seconds = 3600 * need.energy_kwh * (1 / speed_kw - 1 / plan.power_kw)
        by = 60 * ((need.by - late_seconds) // 60)
        if plan.by != by or abs(point.plan_kwh - kwh) > MARK_KWH / 2:
            await evcc.set_plan(number, kwh, by)
            plan = await evcc.plan(number)
        # evcc accepts a plan that it will ignore, and older versions count what the car has already had.
        if plan.by != by or plan.energy_kwh < need.energy_kwh - 0.1:
            raise DeviceError(
                f"evcc would not see to the {need.energy_kwh:.1f} kWh still needed, so there is no pause",
                "Update evcc, and select its guest vehicle, or one without a capacity.",
            )

    async def _release(self, point: Loadpoint) -> None:
        """The limit goes first: it must never stand without the plan."""
        if point.limit_kwh == MARK_KWH or (self._limited and not point.limit_kwh):
            await self._evcc.set_limit(self._number, 0)
        self._limited = False
        if _is_marked(point.plan_kwh):
            await self._evcc.delete_plan(self._number)

    async def _loadpoint(self) -> Loadpoint:
        return (await self._evcc.site(self._clock, self._stale_seconds)).loadpoint(self._number)


def _is_marked(kwh: float) -> bool:
    return round(kwh / MARK_KWH) % 100 == 1


def _left_to_evcc(point: Loadpoint) -> DeviceError | None:
    if point.mode != "now":
        return DeviceError(
            f"the loadpoint's mode is {point.mode!r:.20}, so the car is left to evcc",
            'To have it steered, choose the mode Fast ("now") in evcc.',
        )
    if not point.connected:
        return None
    if point.plans_by_charge:
        return DeviceError(
            "evcc knows this car's charge and then ignores a plan in kWh, so the car is left to evcc",
            "To have it steered, select evcc's guest vehicle, or one without a capacity.",
        )
    if point.limit_kwh not in (0, MARK_KWH) or (point.plan_kwh and not _is_marked(point.plan_kwh)):
        return DeviceError(
            "the loadpoint has a plan or an energy limit of your own, so the car is left to evcc",
            "To have it steered, remove that in evcc.",
        )
    return None
