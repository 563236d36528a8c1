"""The bidders of Schertel (2019): a median forecast, and prices drawn within bands of the spread."""

import numpy as np

from node.devices import Battery
from node.devices.reservoir import Reservoir
from node.devices.simple import SimpleDevice
from node.planning.forecast import MedianForecaster
from node.planning.history import History
from node.trading.strategies.strategy import Quote, Situation, Strategy


class Bands(Strategy):
    def __init__(self, history: History) -> None:
        super().__init__(history)
        self.forecaster = self._median = MedianForecaster(history)

    def quotes(self, situation: Situation) -> list[Quote]:
        plan, f = situation.plan, situation.draw
        net = situation.net_kwh + self._run_simple_devices(situation)
        battery = next((device for device in plan.devices if isinstance(device, Battery)), None)
        if battery is None:
            shares = [Quote("buy" if net > 0 else "sell", abs(net), self._band(situation, net))]
        else:
            stored, hours = plan.outlook.stored_kwh[battery.name], float(plan.outlook.hours[0])
            shares = battery_offers(
                net, -battery.step(stored, -np.inf, hours)[0], battery.step(stored, np.inf, hours)[0], f
            )
        spread = situation.buy - situation.sell
        return [Quote(side, kwh, situation.sell + share * spread) for side, kwh, share in shares]

    def deliver(self, situation: Situation, traded_kwh: float) -> bool:
        plan = situation.plan
        net = situation.net_kwh + self._run_simple_devices(situation)
        for device in plan.devices:
            if isinstance(device, Battery):
                wanted = np.zeros_like(plan.base)
                wanted[0] = traded_kwh - net
                plan.energy[device.name] = device.runnable(wanted, plan.outlook)
        return True

    def _run_simple_devices(self, situation: Situation) -> float:
        """The paper has no such devices. As part of the home, they answer the spread's middle, or fill."""
        plan = situation.plan
        price = np.full(len(plan.base), (situation.buy + situation.sell) / 2)
        energy = {
            d.name: d.response(price, plan.outlook) for d in plan.devices if isinstance(d, SimpleDevice)
        }
        energy |= {d.name: d.left_alone(plan.outlook) for d in plan.devices if isinstance(d, Reservoir)}
        plan.energy.update(energy)
        return sum(float(schedule[0]) for schedule in energy.values())

    def _band(self, situation: Situation, net: float) -> float:
        today = self.history.calendar.wall_slot(situation.slot) // self.history.calendar.slots_per_day
        load, pv = np.nan_to_num(self._median.day(today, today))
        has_solar = bool(pv.any() or situation.plan.outlook.pv_kwh.any())
        largest = max(float((np.sign(net) * (load - pv)).max()), abs(net), 1e-9)
        return band(situation.time.hour, has_solar, net > 0, abs(net) / largest, situation.draw)


def _bands(f: float) -> tuple[float, float, float]:
    return f / 4, 1 / 4 + f / 2, 3 / 4 + f / 4


def band(hour: int, has_solar: bool, buying: bool, share: float, f: float) -> float:
    """Where in the spread a home without a battery prices a `share` of its day's largest quantity."""
    low, mid, high = _bands(f)
    if hour >= 18 or hour < 6:
        return high
    if not has_solar and 9 <= hour < 15:
        return low
    if 0.25 <= share <= 0.75:
        return mid
    return high if (share > 0.75) == buying else low


def battery_offers(net: float, stored: float, room: float, f: float) -> list[Quote]:
    """The four sets of orders of a home with a battery, priced as shares of the spread."""
    low, mid, high = _bands(f)
    surplus, deficit = -net, net
    if surplus > room:
        return [Quote("sell", surplus - room, low), Quote("sell", room, mid), Quote("sell", stored, high)]
    if surplus > 0:
        return [
            Quote("sell", surplus, mid),
            Quote("sell", stored, high),
            Quote("buy", room - surplus, 1 / 4 + f**2 / 2),
        ]
    if deficit > stored:
        return [Quote("buy", deficit - stored, high), Quote("buy", stored, mid), Quote("buy", room, low)]
    return [
        Quote("buy", deficit, mid),
        Quote("buy", room, low),
        Quote("sell", stored - deficit, 1 / 4 + f - f**2 / 2),
    ]
