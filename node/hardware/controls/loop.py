"""The local loop: from the plan's setpoint and the house as it is now, to what a device is told.

The order in force stays while it is safe and near enough to what is wanted. Failing that, the device is left
to run by itself if that is near enough, since it then follows its home at no cost in writes. Only then is a
new value written. "Near enough" widens as the write budget runs low, and with none left the device runs by
itself. There is no I/O and no clock here, so the testbed runs the same loop.
"""

import math
from typing import NamedTuple

from node.devices import Device
from node.devices.abilities import Abilities
from node.devices.home import Holding, Present
from node.hardware.controls.base import Mode
from node.hardware.controls.budget import Budget

NEAR_KW = 0.1
EXACT_KW = 0.005


class Order(NamedTuple):
    mode: Mode
    power_kw: float | None = None  # The device's under "setpoint", and the meter's under "grid".


AUTO, HOLD, CHARGE = Order("auto"), Order("hold"), Order("charge")


class Moment(NamedTuple):
    present: Present
    rest_kw: float  # What the grid meter would show without the device.
    seconds: float  # How long an order would last, were the node to die.


class LocalLoop:
    def __init__(self, device: Device, abilities: Abilities, writes_left: float | None = None) -> None:
        self._device, self._abilities = device, abilities
        self.budget = Budget(abilities.writes_per_day, writes_left)
        self.order = AUTO

    def hand_back(self) -> None:
        self._give(AUTO)

    def steer(self, asked: float, moment: Moment, now: float) -> float:
        """Chooses `order`, and returns how long it may last."""
        self.budget.refill(now)
        follows = isinstance(asked, Holding) or self._abilities.takes == "modes"
        needed = asked.needed(moment.rest_kw) if isinstance(asked, Holding) else float(asked)
        wanted = self._device.within_limits(needed, moment.seconds, moment.present)
        near = NEAR_KW * self.budget.thrift

        def miss(order: Order) -> float:
            power_kw = self.power_kw(order, moment) if follows or order != AUTO else None
            return math.inf if power_kw is None else abs(power_kw - wanted)

        best = min(self._orders(asked, wanted, needed, moment), key=miss)
        lasts, running = self._safe_for(self.order, moment), self.power_kw(self.order, moment) or 0.0
        # Near full or empty the limit falls all the time. A shorter lease serves as well as a new value.
        tapers = self.order != AUTO and wanted * running > 0 and abs(wanted) < abs(running) <= abs(needed)
        if miss(AUTO) <= EXACT_KW:
            self._give(AUTO)
        elif lasts and best != AUTO and (miss(self.order) <= miss(best) + near or tapers):
            return lasts
        elif miss(AUTO) <= miss(best) + near:
            self._give(AUTO)
        elif self.budget.allows(2):
            self._give(best)
        else:  # The last write is kept for a battery that would run into its reserve.
            still = {"power": Order("setpoint", 0.0), "modes": HOLD}.get(self._abilities.takes, AUTO)
            must_stop = self._device.follows_meter and self.power_kw(AUTO, moment) is None
            self._give(still if must_stop and (self.order == still or self.budget.allows(1)) else AUTO)
        return moment.seconds

    def power_kw(self, order: Order, moment: Moment) -> float | None:
        """What the device would do under an order, in the sense of its setpoint. None if that is unknown."""
        device, (present, rest_kw, seconds) = self._device, moment
        if order.power_kw is not None:
            return order.power_kw - (rest_kw if order.mode == "grid" else 0.0)
        if order == AUTO:
            return device.left_alone_kw(rest_kw, seconds, present)
        return device.within_limits(math.inf if order == CHARGE else max(-rest_kw, 0.0), seconds, present)

    def _orders(self, asked: float, wanted: float, needed: float, moment: Moment) -> list[Order]:
        if self._abilities.takes == "modes":
            return [HOLD, CHARGE]
        if abs(wanted) < min(NEAR_KW, abs(needed)):  # The last crumbs before a limit are not worth a write.
            wanted = self._device.within_limits(0.0, moment.seconds, moment.present)
        if self._abilities.takes == "grid":
            # No target keeps a battery still: each change of load would move it. So it then serves its home.
            target = round(moment.rest_kw + wanted, 3)
            chases = isinstance(asked, Holding) and (not wanted or wanted * target <= 0)
            return [AUTO if chases else Order("grid", target)]
        return [Order("setpoint", round(self._abilities.nearest(wanted), 3))]

    def _safe_for(self, order: Order, moment: Moment) -> float:
        """The whole lease, half of it, or 0."""
        if order.power_kw is None:
            return moment.seconds
        power_kw = self.power_kw(order, moment) or 0.0
        for seconds in (moment.seconds, moment.seconds / 2):
            if abs(self._device.within_limits(power_kw, seconds, moment.present) - power_kw) < 1e-3:
                return seconds
        return 0.0

    def _give(self, order: Order) -> None:
        if order != self.order:
            self.order = order
            self.budget.spend()
