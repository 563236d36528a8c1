"""All that a node knows and keeps to itself: its house, devices, history and plan."""

import numpy as np

from node.devices import Equipment, Outlook
from node.devices.home import Home, Present, Setpoints
from node.planning.alone import run_alone
from node.planning.forecast import Forecaster, MeanForecaster
from node.planning.history import History
from node.planning.plan import Plan, Solvers
from protocol.charter import Charter
from protocol.model import Vector
from protocol.planning import planning_prices, shifted

Beat = tuple[int, int]  # A slot, and the number of a negotiation within it.


class Household:
    def __init__(self, charter: Charter, member: str, equipment: Equipment, home: Home) -> None:
        self._member = member
        self.charter, self.home = charter, home
        self.history = History(charter.calendar)
        self.forecaster: Forecaster = MeanForecaster(self.history)
        self.plan: Plan | None = None
        self.price: Vector | None = None  # The local price that the market last gave, over the horizon.
        self.doubted: frozenset[str] = frozenset()  # Partners that the coordinator does not believe.
        self._devices = equipment.devices
        self._solvers: Solvers = {}
        self._planned_slot = 0
        self._seen: dict[Beat, Vector] = {}

    def replan(self, beat: Beat, now: float, *, ahead: bool = False) -> Plan | None:
        """A plan from the start of a beat, carried over from the last one. None if the meters are silent.

        `ahead` means that the slot has yet to begin, so that the present says nothing direct about it.
        """
        present = self.home.present(now)
        if present is None:
            self.plan = None
            return None
        slot, calendar = beat[0], self.charter.calendar
        outlook = self.outlook(beat, present, ahead)
        earlier: dict[str, Vector] = {}
        if self.plan is not None and len(self.plan.base) == len(outlook.hours) and slot >= self._planned_slot:
            moved = (slot - self._planned_slot) // calendar.slot_seconds
            for name, energy in self.plan.energy.items():
                earlier[name] = (
                    shifted(energy / self.plan.outlook.hours, moved, calendar.slots_per_day) * outlook.hours
                )
        devices = [device for device in self._devices if device.name in present.controlled]
        limit_kwh = (self._connection_kw or np.inf) * calendar.slot_hours
        self.plan = Plan(
            devices, outlook, planning_prices(self.charter, slot), earlier, self._solvers, limit_kwh
        )
        self._planned_slot = slot
        return self.plan

    def follow_plan(self, beat: Beat, now: float) -> None:
        self._steer(self.plan.setpoints() if self.plan else {}, beat, now)

    def serve_home(self, beat: Beat, now: float) -> None:
        """Run the devices as if there were no market."""
        self.price, setpoints = None, {}
        if plan := self.replan(beat, now):
            buy, sell = self.charter.prices.over(beat[0], self.charter.steps)
            plan.energy.update(run_alone(plan.devices, plan.outlook, buy, sell, self._connection_kw))
            # Such as a battery's inverter, which follows the home more closely than we can.
            steered = {device.name for device in plan.devices if not device.runs_itself}
            setpoints = {name: kw for name, kw in plan.setpoints().items() if name in steered}
        self._steer(setpoints, beat, now)

    @property
    def _connection_kw(self) -> float | None:
        listed = self.charter.roster.get(self._member)
        return listed.connection_kw if listed else None

    def _steer(self, setpoints: Setpoints, beat: Beat, now: float) -> None:
        # They must last until the next negotiation has ended.
        expires = (
            self.charter.beat_span(*beat)[1]
            + self.charter.pace.negotiation_seconds
            + self.charter.pace.round_seconds
        )
        self.home.steer(setpoints, now, expires)

    def outlook(self, beat: Beat, present: Present, ahead: bool) -> Outlook:
        charter, slot = self.charter, beat[0]
        slot_hours = charter.calendar.slot_hours
        start, end = charter.beat_span(*beat)
        hours = np.full(charter.steps, slot_hours)
        hours[0] -= (start - slot) / 3600
        power = np.array([present.load_kw, present.pv_kw])
        if charter.pace.rebalance_seconds is None:
            expected = self.forecaster.predict(slot, charter.steps, None)
        elif ahead:
            before = slot - charter.calendar.slot_seconds
            expected = self.forecaster.predict(before, charter.steps + 1, power * slot_hours)[:, 1:]
        else:
            self._seen = {key: kw for key, kw in self._seen.items() if key[0] == slot} | {beat: power}
            usual = sum(self._seen.values(), np.zeros(2)) / len(self._seen)
            expected = self.forecaster.predict(slot, charter.steps, usual * slot_hours)
            # The present holds until the next negotiation; the rest of the slot is as it has been.
            beat_hours = (end - start) / 3600
            expected[:, 0] = power * beat_hours + (power + usual) / 2 * (hours[0] - beat_hours)
        metered = self.home.net_kwh(slot) if start > slot else 0.0
        return Outlook(hours, expected[0], expected[1], present.stored_kwh, metered)
