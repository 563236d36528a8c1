"""A node's schedule over the horizon. At every moment it is one that the devices can really run."""

import logging
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from node.devices import Battery, Device, Outlook, Solar
from node.devices.home import Setpoints
from node.devices.simple import SimpleDevice
from node.planning.lone_battery import Fee, LoneBattery
from node.planning.solver import Solver, SolverFailure, ramp
from node.planning.strides import Strides, single_steps
from protocol.model import Vector
from protocol.planning import PlanningPrices

log = logging.getLogger(__name__)

Solvers = dict[tuple[object, ...], Solver]


class Tier(NamedTuple):
    """Imports beyond `kwh` in a slot cost `fee` more."""

    kwh: Vector
    fee: Vector


def size_class(kwh: float) -> float:
    """The nearest power of two. It is all that others learn of how much a node can move."""
    return 2.0 ** round(math.log2(kwh)) if kwh > 1e-6 else 0.0


class Plan:
    """Starts from the `earlier` energy of each device, and moves with each `answer`."""

    def __init__(
        self,
        devices: Sequence[Device],
        outlook: Outlook,
        prices: PlanningPrices,
        earlier: dict[str, Vector],
        solvers: Solvers,
        limit_kwh: float = math.inf,
    ) -> None:
        self.limit_kwh = limit_kwh  # What the connection carries in a slot.
        self.devices, self.outlook, self.prices, self._solvers = devices, outlook, prices, solvers
        self.base = outlook.load_kwh - outlook.pv_kwh
        self.base[0] += outlook.metered_kwh
        idle = np.zeros(len(self.base))
        self.energy = {
            d.name: idle
            if d.curtails and d.name not in earlier
            else d.runnable(earlier.get(d.name, idle), outlook)
            for d in devices
        }
        # Curtailing pays only at a negative price. Until there is one, solar has nothing to move.
        curtailed = self.energy.get(Solar.name, idle)
        self._curtailing = curtailed is not idle and bool(curtailed.max() > 1e-3 * outlook.pv_kwh.max())
        if not self._curtailing and Solar.name in self.energy:
            self.energy[Solar.name] = idle
        # The fee is billed on the import register, which no later export winds back.
        self._fee, self.threshold = prices.fee, idle.copy()
        self.threshold[0] = outlook.metered_kwh
        self._tier: Tier | None = None
        self.fixed = False
        self.strides: Strides | None = None  # Set before the first answer, a lone battery plans in these.
        self._solver: Solver | LoneBattery | None = None
        self._moving: list[Device] = []
        self._still = self.base  # The net energy without those.
        self.weight = 0.0
        self._choose_devices()

    @property
    def busy(self) -> dict[str, Vector]:
        """`energy`, less that of panels which run free."""
        return {name: kwh for name, kwh in self.energy.items() if self._moves(name)}

    @property
    def net_kwh(self) -> Vector:
        return sum(self.energy.values(), self.base)

    @property
    def lone_battery(self) -> Battery | None:
        """The battery, if it is all that moves and can be solved exactly."""
        battery = self._moving[0] if len(self._moving) == 1 else None
        return battery if isinstance(battery, Battery) and LoneBattery.suits(battery, self.outlook) else None

    def bounds(self) -> tuple[Vector, Vector]:
        """The least and the most net energy in each step, taken by itself."""
        least, most = (sum((reach[side] for reach in self._reach.values()), self.base) for side in (0, 1))
        return least.clip(-self.limit_kwh, self.limit_kwh), most.clip(-self.limit_kwh, self.limit_kwh)

    def charge_above(self, threshold: Vector, fee: Vector, tier: Tier | None = None) -> None:
        """From now on, net energy beyond `threshold` costs `fee` more. At first that is the local fee."""
        self._fee, self.threshold, self._tier, self._solver = fee, threshold, tier, None

    def fix(self, energy: dict[str, Vector]) -> None:
        """Run the devices so, whatever the market says."""
        self.energy.update(energy)
        self.fixed = self._curtailing = True
        self._choose_devices()

    def expect(self, price: Vector) -> None:
        """Take note of a price before answering it, since a negative one can change `weight`."""
        if not self._curtailing and price[price.argmin()] < 0:
            self._curtailing = True
            self._choose_devices()

    def answer(self, price: Vector, target: Vector, rho: Vector) -> None:
        """Move to the schedule that minimises own cost + price @ net + rho / 2 @ (net - target)**2."""
        if not self.weight:
            return
        if self._solver is None:
            self._solver = self._posed_solver()
        try:
            schedules = self._solver.solve(price, target - self._still, rho)
        except SolverFailure as failure:
            log.warning("the solver failed (%s); keeping the last schedule for this round", failure)
            return
        self.energy.update(zip((device.name for device in self._moving), schedules, strict=True))

    def setpoints(self, *, holding: bool = False) -> Setpoints:
        """With `holding`, one device may follow the meter. Two would fight over it."""
        wanted = {d.name: d.setpoint(float(self.energy[d.name][0]), self.outlook) for d in self.devices}
        net = float(self.net_kwh[0]) - self.outlook.metered_kwh
        for device in self.devices if holding else ():
            if (held := device.holding(float(self.energy[device.name][0]), net, self.outlook)) is not None:
                wanted[device.name] = held
                break
        return {name: kw for name, kw in wanted.items() if kw is not None}

    def _moves(self, name: str) -> bool:
        return self._curtailing or name != Solar.name

    def _choose_devices(self) -> None:
        self._reach = {
            d.name: (self.energy[d.name],) * 2 if self.fixed else d.reach(self.outlook)
            for d in self.devices
            if self._moves(d.name)
        }
        if not self._reach:
            return
        swings = {
            name: float((most - least).sum()) / len(most) / 2 for name, (least, most) in self._reach.items()
        }
        self._moving = [d for d in self.devices if swings.get(d.name, 0) > 0]
        swing = sum(swings[device.name] for device in self._moving)
        # A device with a gentle slope crosses its whole range for a small change in price.
        slopes = [d.steepness for d in self._moving if isinstance(d, SimpleDevice) and d.steepness]
        response = sum(self.prices.scale * float(self.outlook.hours[-1]) / slope for slope in slopes)
        self.weight = size_class(min(max(swing, min(response, 4 * swing)), 2 * self.limit_kwh))
        self._solver = None

    def _posed_solver(self) -> Solver | LoneBattery:
        moving, outlook = self._moving, self.outlook
        names = [device.name for device in moving]
        self._still = sum((kwh for name, kwh in self.energy.items() if name not in names), self.base)
        kink, room, tier = self.threshold - self._still, self._room(), None
        if self._tier:
            tier = Tier(kink + np.maximum(self._tier.kwh - np.maximum(self.threshold, 0), 0), self._tier.fee)
        with_fee = bool(np.count_nonzero(self._fee))
        if battery := self.lone_battery:
            fees = [Fee(self._fee, *ramp(outlook, kink, self.weight))] if with_fee else []
            fees += [Fee(tier.fee, tier.kwh, np.zeros_like(kink))] if tier else []
            return LoneBattery(battery, outlook, self.strides or single_steps(len(kink)), fees, room)
        shape = {"with_fee": with_fee, "bounded": room is not None, "tiered": tier is not None}
        key = (len(kink), *shape.values(), *names)
        if key not in self._solvers:
            self._solvers[key] = Solver(moving, len(kink), float(outlook.hours[-1]), **shape)
        self._solvers[key].pose(outlook, self._fee, kink, room, self.weight, self.prices.scale)
        if tier:
            self._solvers[key].pose_tier(tier.fee, tier.kwh)
        return self._solvers[key]

    def _room(self) -> Vector | None:
        """Devices may not push the home past its connection, but may always stay idle."""
        if self.limit_kwh == math.inf:
            return None
        idle = sum(device.runnable(np.zeros_like(self.base), self.outlook) for device in self._moving)
        least, most = -self.limit_kwh - self._still, self.limit_kwh - self._still
        return np.array([np.minimum(least, idle), np.maximum(most, idle)])
