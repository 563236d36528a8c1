"""A load that answers the price."""

from pydantic import Field

from node.devices.device import Interval, Outlook
from node.devices.home import Present
from node.devices.simple import SimpleDevice
from protocol.model import Charge, Price, Vector


class Elastic(SimpleDevice):
    """d kWh more than usual, with |d| <= share * load, cost `-value * d + slope * d**2 / (2 h)`."""

    name = "elastic"
    column = "elastic_kwh"
    consumes = True

    share: float = Field(ge=0, le=1, strict=True)
    value: Price
    slope: Charge = 0.0

    @property
    def worth(self) -> float:
        return self.value

    @property
    def steepness(self) -> float:
        return self.slope

    def reach(self, outlook: Outlook) -> tuple[Vector, Vector]:
        return -self.share * outlook.load_kwh, self.share * outlook.load_kwh

    def setpoint(self, energy: float, outlook: Outlook) -> float:
        return energy / float(outlook.hours[0])

    def run(self, setpoint: float | None, interval: Interval) -> float:
        most = self.share * interval.load_kwh
        return min(max((setpoint or 0.0) * interval.hours, -most), most)

    def within_limits(self, asked_kw: float, seconds: float, present: Present) -> float:
        most = self.share * present.load_kw
        return min(max(asked_kw, -most), most)
