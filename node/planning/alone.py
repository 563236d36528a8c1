"""What a home does with no market. It is a node's fallback, and the yardstick that markets must beat."""

from collections.abc import Sequence

import numpy as np

from node.devices import Device, Outlook
from node.devices.reservoir import Reservoir
from node.devices.simple import SimpleDevice
from protocol.model import MAX_PRICE, Vector


def run_alone(
    devices: Sequence[Device], outlook: Outlook, buy: Vector, sell: Vector, connection_kw: float | None = None
) -> dict[str, Vector]:
    """Each device's energy. Reservoirs fill, storage takes up the net, and the rest answers the tariff."""
    simple = [device for device in devices if isinstance(device, SimpleDevice)]
    net = outlook.load_kwh - outlook.pv_kwh
    unavoidable = sum(device.runnable(np.zeros_like(net), outlook) for device in simple)
    energy = {device.name: device.left_alone(outlook) for device in devices if isinstance(device, Reservoir)}
    net = sum(energy.values(), net)
    for device in devices:
        if not isinstance(device, SimpleDevice | Reservoir):
            energy[device.name] = device.runnable(-(net + unavoidable), outlook)
            net = net + energy[device.name]

    # At the margin energy is worth buy when importing, sell when exporting, and otherwise whatever
    # price balances the home.
    rows = _nearest(simple, outlook, -net, np.minimum(sell, buy), buy)
    if connection_kw:  # Devices may not push the home past its connection, but may always stay idle.
        most, idle, total = connection_kw * outlook.hours, net + unavoidable, net + rows.sum(axis=0)
        held = np.clip(total, np.minimum(-most, idle), np.maximum(most, idle))
        if (held != total).any():
            any_price = np.full_like(net, MAX_PRICE)
            rows = np.where(held != total, _nearest(simple, outlook, held - net, -any_price, any_price), rows)
    return energy | {device.name: row for device, row in zip(simple, rows, strict=True)}


def _nearest(
    devices: list[SimpleDevice], outlook: Outlook, wanted: Vector, low: Vector, high: Vector
) -> Vector:
    """The devices' responses to the price, from `low` to `high`, at which they add up nearest to `wanted`."""

    def responses(price: Vector) -> Vector:
        return np.array([device.response(price, outlook) for device in devices]).reshape(-1, len(wanted))

    if not np.array_equal(responses(low), responses(high)):
        for _ in range(45):
            middle = (low + high) / 2
            too_much = responses(middle).sum(axis=0) > wanted
            low, high = np.where(too_much, middle, low), np.where(too_much, high, middle)
    # A device with a flat cost jumps at that price, and stops part of the way.
    more, less = responses(low), responses(high)
    jump = (more - less).sum(axis=0)
    part = np.clip((wanted - less.sum(axis=0)) / np.where(jump > 0, jump, 1.0), 0, 1)
    return np.asarray(less + part * (more - less))
