"""What a node shows its owner in Home Assistant, and through the doctor."""

from contextlib import suppress
from itertools import accumulate

from pydantic import TypeAdapter, ValidationError

from feira.files.output import write_text
from feira.pilot.files.node_file import NodeFolder
from node.devices import Battery
from node.hardware.discovery import Status
from node.hardware.wiring.faults import Finding
from node.planning.household import Household
from protocol.errors import InputError
from protocol.planning import payable_prices

_FAULTS = TypeAdapter(list[Finding])


def write_faults(folder: NodeFolder, faults: list[Finding]) -> None:
    with suppress(OSError, InputError):  # They are in the log too.
        write_text(folder.faults, _FAULTS.dump_json(faults).decode())


def read_faults(folder: NodeFolder) -> list[Finding]:
    with suppress(OSError, ValidationError):
        return _FAULTS.validate_json(folder.faults.read_bytes())
    return []


def status_of(household: Household, now: float, savings: float, earned: float | None = None) -> Status:
    charter, plan = household.charter, household.plan
    slot, step = charter.calendar.slot_at(now), charter.calendar.slot_seconds
    prices = {}
    if household.price is not None:
        first = min(household.planned_slot, slot) if plan else slot
        payable = payable_prices(charter, first, household.price, household.prices, household.terms).tolist()
        prices = {first + index * step: price for index, price in enumerate(payable)}
    if plan is None:
        return Status(price=prices.get(slot), savings=savings, earned=earned)
    hours, ahead = plan.outlook.hours, plan.net_kwh.copy()
    ahead[0] -= plan.outlook.metered_kwh
    starts = range(household.planned_slot, household.planned_slot + len(hours) * step, step)
    nets = [
        (at, prices.get(at), kw)
        for at, kw in zip(starts, (ahead / hours).tolist(), strict=True)
        if at >= slot
    ]
    runs = []
    for battery in (device for device in plan.devices if isinstance(device, Battery)):
        energy = plan.energy[battery.name]
        gains = (min(kwh * battery.one_way, kwh / battery.one_way) for kwh in energy.tolist())
        _, *stored = accumulate(gains, initial=plan.outlook.stored_kwh[battery.name])
        runs = [run for run in zip(starts, (energy / hours).tolist(), stored, strict=True) if run[0] >= slot]
    return Status(
        price=prices.get(slot),
        planned_net_kw=nets[0][2] if nets else None,
        planned_battery_kw=runs[0][1] if runs else None,
        savings=savings,
        plan=tuple(nets),
        battery_plan=tuple(runs),
        earned=earned,
    )
