"""All that a node knows and keeps to itself: its house, devices, history and plan."""

from functools import lru_cache

import numpy as np

from node.devices import Equipment, Outlook
from node.devices.device import Demand
from node.devices.home import Home, Present, Setpoints
from node.planning.alone import run_alone
from node.planning.forecast import Forecaster, MeanForecaster
from node.planning.history import History
from node.planning.lately import Lately, coming_kwh
from node.planning.plan import Plan, Solvers
from node.planning.sky import Sky
from protocol.charter import Charter
from protocol.messages import OwnTerms
from protocol.model import Vector
from protocol.planning import planning_prices, shifted
from protocol.tariff import SlotPrices

CONNECTION_SHARE = 0.85  # The rest is for what the forecast of the load misses.

Beat = tuple[int, int]  # A slot, and the number of a negotiation within it.


@lru_cache(maxsize=64)
def _hours(steps: int, slot_hours: float, seconds_gone: int) -> Vector:
    hours = np.full(steps, slot_hours)
    hours[0] -= seconds_gone / 3600
    hours.flags.writeable = False
    return hours


class Household:
    def __init__(self, charter: Charter, member: str, equipment: Equipment, home: Home) -> None:
        self._member = member
        self.charter, self.home = charter, home
        self._terms: tuple[OwnTerms, SlotPrices] | None = None
        self.history = History(charter.calendar)
        self.forecaster: Forecaster = MeanForecaster(self.history)
        self.sky: Sky | None = None
        self.serves_home_until = 0  # Before this slot nobody pays for what the devices do for neighbours.
        self.plan: Plan | None = None
        self.planned_slot = 0
        self.price: Vector | None = None  # The local price that the market last gave, over the horizon.
        self.doubted: frozenset[str] = frozenset()  # Partners that the coordinator does not believe.
        self._devices = equipment.devices
        self._reservoirs = equipment.reservoirs
        self.habits = {device.name: device.habit(charter.calendar) for device in self._reservoirs}
        self._solvers: Solvers = {}
        self._lately = Lately(self.history)

    @property
    def terms(self) -> OwnTerms | None:
        """What the member was told beside the charter, while that holds."""
        return self._terms[0] if self._terms and self._terms[0].revision >= self.charter.revision else None

    @property
    def prices(self) -> SlotPrices:
        """Of the member's own tariff."""
        return self._terms[1] if self._terms and self.terms else self.charter.prices

    @property
    def may_stride(self) -> bool:
        """Whether far steps may be planned together: if they are planned again, and no limit binds in one."""
        pace, grid, terms = self.charter.pace, self.charter.grid, self.terms
        limited = grid.import_limit_kw is not None or grid.export_limit_kw is not None
        return pace.steps is None and not (limited or terms)

    def take_terms(self, terms: OwnTerms) -> None:
        self._terms = terms, SlotPrices(terms.tariff, self.charter.calendar)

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
        if self.plan is not None and len(self.plan.base) == len(outlook.hours) and slot >= self.planned_slot:
            moved = (slot - self.planned_slot) // calendar.slot_seconds
            for name, energy in self.plan.busy.items():
                earlier[name] = (
                    shifted(energy / self.plan.outlook.hours, moved, calendar.slots_per_day) * outlook.hours
                )
        devices = [device for device in self._devices if device.name in present.controlled]
        limit_kwh = (self._connection_kw or np.inf) * calendar.slot_hours
        self.plan = Plan(
            devices,
            outlook,
            planning_prices(self.charter, slot, self.prices, (self.terms or self.charter).sharing),
            earlier,
            self._solvers,
            limit_kwh,
        )
        self.planned_slot = slot
        if slot < self.serves_home_until:
            self._plan_alone(self.plan)
        return self.plan

    def follow_plan(self, beat: Beat, now: float) -> None:
        setpoints: Setpoints = {}
        if (plan := self.plan) and plan.fixed:
            # A battery's inverter, for one, follows its home more closely than we can.
            steered = {device.name for device in plan.devices if not device.runs_itself}
            setpoints = {name: kw for name, kw in plan.setpoints().items() if name in steered}
        elif plan:
            setpoints = plan.setpoints(holding=self.charter.pace.rebalance_seconds is not None)
        # They must last until the next negotiation has ended.
        pace, end = self.charter.pace, self.charter.beat_span(*beat)[1]
        self.home.steer(setpoints, now, end + pace.negotiation_seconds + pace.round_seconds)

    def serve_home(self, beat: Beat, now: float) -> None:
        """Run the devices as if there were no market."""
        self.price = None
        if (plan := self.replan(beat, now)) and not plan.fixed:
            self._plan_alone(plan)
        self.follow_plan(beat, now)

    @property
    def _connection_kw(self) -> float | None:
        listed = self.charter.roster.get(self._member)
        return listed.connection_kw if listed else None

    def _plan_alone(self, plan: Plan) -> None:
        buy, sell = self.prices.over(self.planned_slot, self.charter.steps)
        plan.fix(run_alone(plan.devices, plan.outlook, buy, sell, self._connection_kw))

    def outlook(self, beat: Beat, present: Present, ahead: bool) -> Outlook:
        charter, slot = self.charter, beat[0]
        slot_hours = charter.calendar.slot_hours
        start, end = charter.beat_span(*beat)
        hours = _hours(charter.steps, slot_hours, start - slot)
        power, doubt = np.array([present.load_kw, present.pv_kw]), None
        if charter.pace.rebalance_seconds is None:
            expected = self._expect(slot, charter.steps, None)
        elif ahead:
            level = self._lately.level(slot - charter.beat_seconds, power)
            before = slot - charter.calendar.slot_seconds
            expected = self._expect(before, charter.steps + 1, level * slot_hours)[:, 1:]
        else:
            level = self._lately.level(start, power)
            expected = self._expect(slot, charter.steps, level * slot_hours)
            expected[:, 0] = coming_kwh(power, level, (end - start) / 3600, hours.item(0))
        if charter.pace.rebalance_seconds is not None and self._has_fees() and self._can_move(present):
            doubt = self._lately.doubt_kwh(slot, charter.steps)
            doubt[0] *= ahead  # The local loop sees to the present.
        metered = self.home.net_kwh(slot) if start > slot else 0.0
        demands = self._demands(slot, start, hours, expected[0], present) if self._reservoirs else {}
        return Outlook(
            hours, expected[0], expected[1], present.stored_kwh, metered, doubt, present.modes_only, demands
        )

    def _demands(
        self, slot: int, start: int, hours: Vector, load_kwh: Vector, present: Present
    ) -> dict[str, Demand]:
        demands, edges = {}, (start + 3600 * np.concatenate([[0.0], hours.cumsum()])).round()
        for device in (device for device in self._reservoirs if device.name in present.controlled):
            stored = present.stored_kwh[device.name]
            buy = self.prices.over(slot, len(hours))[0]
            demand = self.habits[device.name].expect(present.uses[device.name], stored, edges, buy)
            if self._connection_kw:  # It starts early enough to do without passing the connection, if it can.
                room = np.clip(CONNECTION_SHARE * self._connection_kw * hours - load_kwh, 0, demand.most_kwh)
                least = device.feasible(demand._replace(most_kwh=room), stored, hours).least_kwh
                demand = demand._replace(least_kwh=np.maximum(least, demand.least_kwh))
            demands[device.name] = device.feasible(demand, stored, hours)
        return demands

    def _has_fees(self) -> bool:
        """Whether an import may cost this home more than an export earns it, at one local price."""
        charter = self.charter
        return (
            bool(charter.tariff.local_fee or charter.special or self._terms) or charter.mechanism == "auction"
        )

    def _can_move(self, present: Present) -> bool:
        """With more than the panels, which are curtailed only when no fee is at stake."""
        return any(not device.curtails and device.name in present.controlled for device in self._devices)

    def _expect(self, slot: int, steps: int, seen: Vector | None) -> Vector:
        expected = self.forecaster.predict(slot, steps, seen)
        if self.sky:
            expected[1] = self.sky.corrected(expected[1], slot, seen is not None)
        return expected
