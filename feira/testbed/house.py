"""A simulated house: it stands in for the meter and the devices, and replays a member's data."""

import numpy as np

from feira.testbed.community import Member
from feira.testbed.period import Period
from node.devices.device import Demand, Interval
from node.devices.home import Holding, Metered, Present, Setpoints
from node.devices.reservoir import Reservoir, Switch
from node.devices.simple import SimpleDevice
from node.hardware.controls.loop import AUTO, LocalLoop, Moment
from protocol.model import Vector

FINE_SECONDS = 300  # With data this fine, the market sees only intervals that are over.
_HALF = 0.5001  # Data often end in exactly half a Wh, and the order of a sum must not decide its rounding.


def registers(net_kwh: Vector, beats: int) -> tuple[Vector, Vector]:
    """What a meter counts in each slot, in whole Wh: imports and exports, netted within an interval.

    Its registers run on, so a fraction of a Wh counts in a later slot and is never lost.
    """
    net = net_kwh.reshape(-1, beats)
    taken, given = (np.floor(np.maximum(side, 0).sum(axis=1).cumsum() * 1000 + _HALF) for side in (net, -net))
    return np.diff(taken, prepend=0), np.diff(given, prepend=0)


class House:
    """An interval runs when it is over, on the last setpoints given within it. A node sees no later one.

    With fine data only the local loop sees the present interval. With coarser data the market must, since
    an hour-old figure would be far worse than what a real node has.

    `energy` is what each device did in each interval, and `stored` what its battery held at its end.
    """

    def __init__(self, member: Member, period: Period, before: Vector | None = None) -> None:
        self._period, self._devices = period, member.preferences.devices
        self._start, self._seconds, self._beats = period.start, period.interval_seconds, period.beats
        self._hours = self._seconds / 3600
        self._before = before  # Load and solar in kW just before the period.
        self._controlled = frozenset(device.name for device in self._devices)
        self._simple = [device for device in self._devices if isinstance(device, SimpleDevice)]
        self._state = member.preferences.initial_state()
        self._setpoints: Setpoints = {}
        self._expires = 0.0
        battery, control = member.preferences.battery, member.control
        self.loop = LocalLoop(battery, control) if battery and control else None
        self._modes_only = frozenset(
            [battery.name] if battery and control and control.takes == "modes" else []
        )
        self._reservoirs, self._courses = member.preferences.reservoirs, period.courses(member)
        self._switches = {device.name: Switch(device.least_kw) for device in self._reservoirs}
        self._done = self._reported = 0
        self._registers = 0.0, 0.0
        self.data = period.data(member)
        self._unsteered = self.data[0] - self.data[1] if len(self._devices) == 1 else np.zeros(0)
        self.net, self.stored = np.zeros((2, self.data.shape[1]))
        self.energy = {device.name: np.zeros_like(self.net) for device in self._devices}

    def present(self, now: float) -> Present | None:
        self.advance(now)
        if self._done == len(self.net):
            return None
        state, sees = dict(self._state), now >= self._start and self._seconds > FINE_SECONDS
        index = self._done if sees else self._done - 1
        if index >= 0:
            load_kw, pv_kw = self.data.item(0, index) / self._hours, self.data.item(1, index) / self._hours
        elif self._before is None:
            return None
        else:
            load_kw, pv_kw = self._before.tolist()
        elapsed, done = (now - self._start) / self._seconds - self._done, self._done
        # An auction's bidder looks just before the interval ends, and plans from there.
        if sees and elapsed > 0:
            lasts = self._expires >= self._start + (self._done + 1) * self._seconds
            if state and lasts:
                self._run(state, elapsed)
            done, sees = min(done + 1, len(self.net) - 1), False
        uses = {name: course.told(done, sees) for name, course in self._courses.items()}
        return Present(load_kw, pv_kw, self._controlled, state, self._modes_only, uses)

    def runs(self) -> list[tuple[Reservoir, Demand, Vector]]:
        return [(d, self._courses[d.name].demand, self.energy[d.name]) for d in self._reservoirs]

    def net_kwh(self, slot: int) -> float:
        return float(self.net[(slot - self._start) // self._seconds : self._done].sum())

    def finished(self, now: float) -> list[Metered]:
        self.advance(now)
        metered = []
        while self._reported + self._beats <= self._done:
            span = slice(self._reported, self._reported + self._beats)
            loads, suns = self.data[:, span].tolist()
            taken, given = taken_before, given_before = self._registers
            for kwh in self.net[span].tolist():
                if kwh > 0:
                    taken += kwh
                else:
                    given -= kwh
            self._registers = taken, given
            import_wh = int(taken * 1000 + _HALF) - int(taken_before * 1000 + _HALF)
            export_wh = int(given * 1000 + _HALF) - int(given_before * 1000 + _HALF)
            slot = self._start + self._reported * self._seconds
            metered.append(Metered(slot, import_wh, export_wh, sum(loads), sum(suns)))
            self._reported += self._beats
        return metered

    def steer(self, setpoints: Setpoints, now: float, expires: float) -> None:
        self.advance(now)
        self._setpoints, self._expires = setpoints, expires

    def advance(self, now: float) -> None:
        if now < self._start + (self._done + 1) * self._seconds:
            return
        if len(self._devices) == 1 and not self._setpoints:  # It has only its panels, and they run free.
            done = min(int((now - self._start) // self._seconds), len(self.net))
            self.net[self._done : done], self._done = self._unsteered[self._done : done], done
        while self._done < len(self.net) and (end := self._start + (self._done + 1) * self._seconds) <= now:
            if self._expires < end:
                self._setpoints = {}
            net, energies = self._run(self._state, 1.0)
            for device, energy in zip(self._devices, energies, strict=True):
                self.energy[device.name][self._done] = energy
            for name, course in self._courses.items():
                course.ran(self._done, self._state[name])
            stored = sum(kwh for name, kwh in self._state.items() if name not in self._courses)
            self.net[self._done], self.stored[self._done] = net, stored
            self._done += 1

    def _run(self, state: dict[str, float], share: float) -> tuple[float, list[float]]:
        load, pv = self.data[:, self._done].tolist()
        interval = Interval(self._hours * share, load * share, pv * share, (load - pv) * share, state)
        interval.net_kwh += sum(device.run(None, interval) for device in self._simple)
        filled = {device.name: self._fill(device, interval) for device in self._reservoirs}
        interval.net_kwh += sum(filled.values())
        settings = [(device, self._setpoints.get(device.name)) for device in self._devices]
        energies = [filled.get(device.name, 0.0) for device in self._devices]
        for index, (device, kw) in enumerate(settings):
            if device.name not in filled and not isinstance(kw, Holding):
                energies[index] = device.run(kw, interval)
        for index, (device, kw) in enumerate(settings):
            if isinstance(kw, Holding):  # The local loop.
                rest_kw = ((load - pv) * share + sum(energies)) / interval.hours
                energies[index] = device.run(self._followed(kw, rest_kw, interval, share), interval)
        if self.loop and not any(isinstance(kw, Holding) for _, kw in settings):
            self.loop.hand_back()
        return (load - pv) * share + sum(energies), energies

    def _fill(self, device: Reservoir, interval: Interval) -> float:
        most, drawn, least = (float(row[self._done]) for row in self._courses[device.name].demand)
        demand = interval.demands[device.name] = most, drawn, least
        power_kw = self._setpoints.get(device.name)
        # A longer interval has room for switching.
        if power_kw is not None and self._seconds <= FINE_SECONDS:
            needed, _ = device.step(interval.stored_kwh[device.name], 0.0, device.kept(self._hours), demand)
            now = self._start + self._done * self._seconds
            power_kw = self._switches[device.name].power_kw(power_kw, round(needed / self._hours, 6), now)
        return device.run(power_kw, interval)

    def _followed(self, held: Holding, rest_kw: float, interval: Interval, share: float) -> float | None:
        if self.loop is None or share < 1:
            return held.needed(rest_kw)
        moment = Moment(Present(0.0, 0.0, self._controlled, interval.stored_kwh), rest_kw, self._seconds)
        self.loop.steer(held, moment, self._start + self._done * self._seconds)
        return None if self.loop.order == AUTO else self.loop.power_kw(self.loop.order, moment)
