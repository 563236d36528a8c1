"""A utility's meter file, as readings for a ledger's slots. Nothing is estimated."""

from dataclasses import dataclass

import numpy as np

from coordinator.ledger.corrections import Registers
from feira.files.meter import MeterData
from protocol.calendar import Calendar
from protocol.errors import InputError
from protocol.model import MAX_KW

_DIRECTIONS = ("import", "export")


@dataclass(frozen=True)
class UtilityReadings:
    by_slot: dict[int, Registers]
    warnings: list[str]
    partial: int  # Slots that the file does not measure whole.


def refuse_assumptions(data: MeterData) -> None:
    if data.assumed:
        raise InputError(
            f"money would move on an assumption about the file's {', '.join(sorted(data.assumed))}",
            file=data.path,
            remedy="Settle it with the option in the warning, or give --accept-assumptions.",
        )


def readings_by_slot(data: MeterData, calendar: Calendar, start: int, end: int) -> UtilityReadings:
    """The slots from `start` up to `end` that the file measures exactly, from edge to edge."""
    channels = {name: data.channels[name] for name in _DIRECTIONS if name in data.channels}
    if not channels:
        raise InputError(
            "the file has neither import from the grid nor export to it",
            file=data.path,
            remedy='Name its columns, as in --column "Consumption=import".',
        )
    step = calendar.slot_seconds
    edges = np.arange(max(start, calendar.slot_at(data.start)), min(end, data.end) + step, step)
    if len(edges) < 2:
        raise InputError(
            f"the file runs from {data.local_time(data.start)} to {data.local_time(data.end)}, "
            "and none of that is among the settled slots that were asked for",
            file=data.path,
        )
    exact, wh = np.ones(len(edges) - 1, dtype=bool), {}
    for name, channel in channels.items():
        exact &= np.isin(edges[:-1], channel.starts) & np.isin(edges[1:], channel.ends)
        exact &= channel.covered(edges) > step - 0.5
        wh[name] = np.rint(channel.energy(edges) * 1000)
    if not exact.any():
        raise InputError(
            f"no slot of {step // 60} minutes is made up of whole intervals of this file",
            file=data.path,
            remedy="Ask the utility for readings at least as fine as the slots.",
        )
    slots = edges[:-1][exact].tolist()
    for name, values in wh.items():
        if (wrong := exact & ((values < 0) | (values > MAX_KW * 1000))).any():
            first = wrong.argmax()
            cause = f"the {name} at {data.local_time(int(edges[first]))} is {values[first] / 1000:,.3f} kWh"
            raise InputError(cause, file=data.path, remedy="Check the unit and the direction.")

    warnings = [f"The file has no {name}, so the ledger's is kept." for name in _DIRECTIONS if name not in wh]
    if not exact.all():
        warnings.append(f"Slots that the file does not measure whole are left alone: {(~exact).sum():,}.")
    taken, sent = (wh[n][exact].astype(int).tolist() if n in wh else [None] * len(slots) for n in _DIRECTIONS)
    return UtilityReadings(
        dict(zip(slots, zip(taken, sent, strict=True), strict=True)), warnings, int((~exact).sum())
    )
