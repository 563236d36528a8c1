"""What a home does with no market. It is a node's fallback, and the yardstick that markets must beat."""

from collections.abc import Sequence

import numpy as np

from node.devices import Device, Outlook
from node.devices.simple import SimpleDevice
from protocol.model import Vector


def run_alone(devices: Sequence[Device], outlook: Outlook, buy: Vector, sell: Vector) -> dict[str, Vector]:
    """Each device's energy. Storage takes up the home's own net, and the rest answers the tariff."""
    simple = [device for device in devices if isinstance(device, SimpleDevice)]
    net = outlook.load_kwh - outlook.pv_kwh
    unavoidable = sum(device.runnable(np.zeros_like(net), outlook) for device in simple)
    energy = {}
    for device in devices:
        if not isinstance(device, SimpleDevice):
            energy[device.name] = device.runnable(-(net + unavoidable), outlook)
            net = net + energy[device.name]

    def responses(price: Vector) -> Vector:
        return np.array([device.response(price, outlook) for device in simple]).reshape(-1, len(net))

    # At the margin energy is worth buy when importing, sell when exporting, and otherwise whatever
    # price balances the home. Bisection closes in on it from both sides.
    low, high = sell, buy
    if not np.array_equal(responses(low), responses(high)):
        for _ in range(40):
            middle = (low + high) / 2
            importing = net + responses(middle).sum(axis=0) > 0
            low, high = np.where(importing, middle, low), np.where(importing, high, middle)
    # A device with a flat cost jumps at that price, and stops part of the way.
    more, less = responses(low), responses(high)
    jump = (more - less).sum(axis=0)
    part = np.clip(-(net + less.sum(axis=0)) / np.where(jump > 0, jump, 1.0), 0, 1)
    return energy | {
        device.name: row for device, row in zip(simple, less + part * (more - less), strict=True)
    }
