"""Turns a meter's samples into whole Wh per slot, losing none and counting none twice. No I/O, no clock.

Each sample's gain on the registers, or its power where there are none, is spread over the time since the last
count. `vouching` says which readings to believe. While one is in doubt, energy is held back. Slots whose
share is uncertain are marked as estimates.
"""

import math
from collections.abc import Callable
from typing import Any

from pydantic import TypeAdapter, ValidationError

from node.hardware.counting.register import MWH_PER_KWH, Register
from node.hardware.counting.slots import Counted, Energies, Slots, beyond, directed, overlaps, plus
from node.hardware.counting.vouching import DOUBT_SECONDS, Seen, Sign, Vouching
from node.hardware.counting.witness import Flow, Witness, between
from node.hardware.meters.base import Meter, Sample
from node.hardware.wiring.faults import DeviceError
from protocol.calendar import Calendar
from protocol.errors import InputError

FIRST_KWH = 0.02
OVERLOAD = 2.0  # Fuses bear this many times a connection's power for a while.
POWER_WINDOW_SECONDS = 60.0  # Power is worked out from the registers over at least this long.
BRIDGE_SECONDS = 900.0  # Without registers, a gap of up to a slot and this much is estimated.
MEASURED_SECONDS = 900.0  # Registers read this far apart still say in which slot the energy flowed.
LONGEST_GAP_SECONDS = 400 * 86_400.0  # Anything longer is a clock being set, not an outage.
SET_THE_CLOCK = "Switch on time synchronisation: timedatectl set-ntp true."

_STORED = TypeAdapter(Counted)


class Tally:
    def __init__(
        self,
        meter: Meter,
        calendar: Calendar,
        warn: Callable[[DeviceError], None],
        snapshot: dict[str, Any] | None = None,
        connection_kw: float | None = None,
    ) -> None:
        self._meter, self._calendar, self._warn = meter, calendar, warn
        try:
            self._counted = Counted(1) if snapshot is None else _STORED.validate_python(snapshot)
        except ValidationError:
            raise InputError(
                "the meter's stored state is damaged, or was written by a newer feira",
                remedy="Upgrade feira, or restore the node's state from a backup.",
            ) from None
        self._has_registers, self._nets_phases = meter.has_registers, meter.nets_phases
        kind = f"{getattr(meter, 'kind', '')}/{'registers' if self._has_registers else 'power'}"
        if self._counted.kind != kind:  # Another meter's registers say nothing about this one's.
            self._counted.kind, self._counted.registers, self._counted.power_kw = kind, {}, None
            self._counted.ahead = 0, 0
        self._power: tuple[float, float] | None = None  # (at, kW)
        self._power_read_at = float("-inf")
        self._window: tuple[float, int] | None = None  # (since, net mWh)
        self._slots, self._sign = Slots(self._counted, calendar), Sign()
        self._witness = Witness(calendar, meter.stale_seconds)
        self._vouching = Vouching(min(meter.max_kw, OVERLOAD * (connection_kw or math.inf)))
        self._counted_total: Flow | None = None  # The witness's, at `counted_until`.
        self._owed: Energies = (0, 0)  # What the power has been ahead by, and is to be left out.
        self._has_moved = [False, False]  # The import register, and the export one.
        self._direction = 0
        self._last_seen: Seen | None = None
        self._leap: tuple[Seen, float, float] | None = None  # A held reading, its kWh, and until when.
        self._beyond_connection = self._lost_count = self.clock_is_behind = False

    def snapshot(self) -> dict[str, Any]:
        snapshot: dict[str, Any] = _STORED.dump_python(self._counted, mode="json")
        snapshot["estimated"] = sorted(self.estimated)
        return {
            key: value for key, value in snapshot.items() if key not in ("estimated", "ahead") or any(value)
        }

    @property
    def fault(self) -> DeviceError | None:
        return self._vouching.agreement.fault

    @property
    def is_sound(self) -> bool:
        """Whether what it counts can be believed."""
        return not (self.fault or self._lost_count)

    @property
    def estimated(self) -> frozenset[int]:
        """Of the slots that are yet to be handed over."""
        return self._slots.estimated

    def add(self, sample: Sample) -> None:
        power = None if sample.power_kw is None else self._believed(sample.at, sample.power_kw)
        counted = self._counted
        behind = (counted.counted_until or -math.inf) - sample.at
        self.clock_is_behind = behind > self._meter.stale_seconds
        if behind > 0:
            # Those slots may have been handed over. Registers keep the energy until the clock catches up.
            if self.clock_is_behind:
                self._warn(DeviceError(f"the clock is {behind:.0f} s behind the last reading", SET_THE_CLOCK))
        elif sample.registers_kwh:
            self._consider(Seen(sample, self._witness.total(sample.at), power))
        elif power is not None and not self._has_registers:
            self._integrate(sample.at, power)
        elif power is not None and counted.registers and not self._leap:
            # Coarse registers that are sent only when they change would hold up the slots.
            seen = Seen(sample, self._witness.total(sample.at), power)
            if self._vouching.within_a_step(seen, self._ahead_kwh) and all(
                r.doubted is None for r in counted.registers.values()
            ):
                self._spread(self._bridged(seen), seen)

    def power_kw(self, now: float) -> float | None:
        """None if there is no fresh figure, or the registers belie it."""
        if self._power is None or abs(now - self._power[0]) > self._meter.stale_seconds or self.fault:
            return None
        return self._power[1]

    @property
    def power_at(self) -> float:
        return self._power[0] if self._power else float("-inf")

    def net_kwh(self, slot: int) -> float:
        imported, exported = self._counted.slots.get(slot, (0, 0))
        net = (imported - exported) / MWH_PER_KWH
        until = self._counted.counted_until
        if self._power and until is not None and self._power[0] - until <= DOUBT_SECONDS:
            # Some meters send their registers once a minute and their power more often.
            at, power = self._power
            net += power * max(0.0, min(at, slot + self._calendar.slot_seconds) - max(until, slot)) / 3600
        return net

    def finished(self, now: float) -> list[tuple[int, int, int]]:
        return self._slots.finished(now)

    @property
    def _ahead_kwh(self) -> float:
        return max(self._counted.ahead) / MWH_PER_KWH

    def _believed(self, at: float, power_kw: float) -> float | None:
        power_kw = self._sign.of(power_kw) * (-1 if self._meter.invert else 1)
        if fault := self._meter.too_much(power_kw):
            self._warn(fault)
            self._power = None
            return None
        held, self._beyond_connection = not self._beyond_connection, abs(power_kw) > self._vouching.most_kw
        if held and self._beyond_connection:
            return None
        self._power, self._power_read_at = (at, power_kw), at
        self._witness.note(at, power_kw)
        return power_kw

    def _consider(self, seen: Seen) -> None:
        """Counts a reading, unless it leaps. One that was held is counted when a later one bears it out."""
        at, vouching = seen.sample.at, self._vouching
        vouching.hear(seen)
        before, self._last_seen = self._last_seen or seen, seen
        net_kwh = self._would_add(seen.sample)
        if self._leap and net_kwh is not None:
            held, held_kwh, until = self._leap
            if net_kwh / held_kwh > 0.9 and at >= until:
                self._leap = None
                self._count(held, odd=until > held.sample.at)
                # The reading before this one says by when the energy had flowed, if this bears it out too.
                since, whole = self._would_add(before.sample), self._would_add(seen.sample)
                if (
                    before is not held
                    and since is not None
                    and whole is not None
                    and abs(since) <= abs(whole)
                ):
                    self._count(before)
                net_kwh = self._would_add(seen.sample)
        leap = vouching.leap(seen, net_kwh, at - (self._counted.counted_until or at)) if net_kwh else None
        if net_kwh and leap:
            if self._leap is None or net_kwh / self._leap[1] <= 0.9:
                self._leap = seen, net_kwh, at + (DOUBT_SECONDS if leap == "far" else 0.0)
        elif net_kwh is not None or self._leap is None or at > self._leap[2] + DOUBT_SECONDS:
            self._leap = None
            self._count(seen)

    def _would_add(self, sample: Sample) -> float | None:
        """Net kWh. None if a register does not follow its last reading, which is `Register`'s to judge."""
        net = 0
        for name, kwh in sample.registers_kwh.items():
            register = self._counted.registers.get(name)
            added = (
                register.would_add(round(kwh * MWH_PER_KWH), sample.at, self._meter.max_kw) if register else 0
            )
            if added is None:
                return None
            net += -added if name == "export" else added
        return (-net if self._meter.invert else net) / MWH_PER_KWH

    def _count(self, seen: Seen, *, odd: bool = False) -> None:
        counted, sample, vouching = self._counted, seen.sample, self._vouching
        if not counted.registers:
            counted.counted_until = sample.at
        odd |= self._read_registers(sample)
        if self._waits_for_doubt(sample):
            return
        energies, counted.held = counted.held, (0, 0)
        seconds = sample.at - (counted.counted_until or sample.at)
        taken, given = (mwh / MWH_PER_KWH for mwh in energies)
        if self._sign.note(taken, given, vouching.flow(seen)):
            self._witness.interrupt()
            self._power = self._power and (self._power[0], -self._power[1])
            if self._power:
                self._witness.note(*self._power)
            seen = Seen(sample, self._witness.total(sample.at))
        if self._nets_phases:
            energies = self._netted(energies[0] - energies[1])
        if self._meter.invert:
            energies = energies[1], energies[0]
        taken, given = (mwh / MWH_PER_KWH for mwh in energies)
        stall = None if any(energies) or odd else vouching.stall(seen, self._ahead_kwh)
        if vouching.agreement.warning:
            self._warn(vouching.agreement.warning)
        self._derive_power(sample.at, energies[0] - energies[1])
        if stall == "wait":
            return
        doubt_kwh = vouching.doubt_kwh(seen, taken - given, seconds) if odd or any(energies) else 0.0
        span = between(self._counted_total, seen.total)
        counting = self._bridged(seen) if stall else self._reconciled(energies)
        slots = self._spread(counting, seen)
        if stall == "guess" or self._lost_count or vouching.agreement.doubts_registers:
            self._slots.mark(slots)
        elif odd or (len(slots) > 1 and vouching.is_gap(seconds)):
            edges = sum(self._witness.edge(slot)[1] for slot in slots[1:])
            self._slots.doubt(slots, doubt_kwh + edges)
        elif span and any(mwh and not moved for mwh, moved in zip(energies, self._has_moved, strict=True)):
            # A first move may bring what flowed before we looked.
            self._slots.doubt(
                slots, max(sum(counting) / MWH_PER_KWH - 2 * (span.gross + span.slack) - FIRST_KWH, 0)
            )
        self._has_moved = [moved or mwh > 0 for mwh, moved in zip(energies, self._has_moved, strict=True)]
        vouching.counted(seen, taken, given, odd=odd)

    def _netted(self, net: int) -> Energies:
        """Each phase's register takes its steps in its own time. A few against the flow are held back."""
        if net * self._direction < 0 and abs(net) <= 3 * min(self._vouching.step_kwh, 0.01) * MWH_PER_KWH:
            self._counted.held = directed(net)
            return 0, 0
        self._direction = net or self._direction
        return directed(net)

    def _bridged(self, seen: Seen) -> Energies:
        """What the power shows since the last count. It is not counted again when the registers catch up."""
        flow = between(self._counted_total, seen.total) or Flow()
        shown = max(round(flow.taken * MWH_PER_KWH), 0), max(round(flow.given * MWH_PER_KWH), 0)
        more, self._owed = beyond(shown, self._owed), beyond(self._owed, shown)
        self._counted.ahead = plus(self._counted.ahead, more)
        return more

    def _reconciled(self, energies: Energies) -> Energies:
        counted, ahead = self._counted, self._counted.ahead
        together = any(energies) and (self._nets_phases or "net" in counted.registers)
        if together:
            ahead = directed(ahead[0] - ahead[1])
        counted.ahead = beyond(ahead, energies)
        taken, given = (
            counted.ahead[way] if energies[way] or together else self._owed[way] for way in (0, 1)
        )
        self._owed = taken, given
        return beyond(energies, ahead)

    def _read_registers(self, sample: Sample) -> bool:
        """Adds their gain to what is held. Returns whether one was reset."""
        counted, at, any_reset = self._counted, sample.at, False
        for name, kwh in sample.registers_kwh.items():
            value = round(kwh * MWH_PER_KWH)
            register = counted.registers.setdefault(name, Register(value, at, at, both_ways=name == "net"))
            before = register.value
            energy, reset = register.read(value, max(at, register.read_at), self._meter.max_kw)
            if reset:
                any_reset, counted.ahead = True, (0, 0)  # What was bridged will never show now.
                self._warn(
                    DeviceError(
                        f"the {name} register was reset: it went from {before / MWH_PER_KWH:.3f} "
                        f"to {kwh:.3f} kWh, and is counted on from there",
                        "Unless the meter was replaced or cleared, compare the bill with the utility's.",
                    )
                )
            counted.held = plus(counted.held, directed(-energy if name == "export" else energy))
        return any_reset

    def _waits_for_doubt(self, sample: Sample) -> bool:
        self._lost_count = False
        for name, kwh in sample.registers_kwh.items():
            register = self._counted.registers[name]
            if register.doubted is None:
                continue
            if sample.at - register.doubted_at < DOUBT_SECONDS:
                return True
            # One that was cleared, and has had nothing to count since, hides nothing.
            self._lost_count |= bool(kwh) or not any(self._counted.held)
            self._warn(
                DeviceError(
                    f"the {name} register reads {kwh:.3f} kWh, which cannot follow "
                    f"{register.value / MWH_PER_KWH:.3f} kWh, so it is not being counted",
                    "Check its unit (Wh or kWh), and `max_kw`. A cleared one counts again once it moves.",
                )
            )
        return False

    def _derive_power(self, at: float, net: int) -> None:
        """For meters that send no power, or send it only when it changes."""
        if self._window is None or at - self._window[0] > POWER_WINDOW_SECONDS + self._meter.stale_seconds:
            self._window = at, 0
            return
        since, total = self._window = self._window[0], self._window[1] + net
        if at - since >= POWER_WINDOW_SECONDS:
            power = total / MWH_PER_KWH * 3600 / (at - since)
            if self._power_read_at <= since and abs(power) <= self._meter.max_kw:
                self._power = at, power
            self._window = at, 0

    def _integrate(self, at: float, power: float) -> None:
        counted = self._counted
        since, before, counted.power_kw = counted.counted_until, counted.power_kw, power
        if since is None or before is None:
            counted.counted_until = at
            return
        gap = at - since
        if gap > self._meter.stale_seconds:
            bridged = gap <= self._calendar.slot_seconds + BRIDGE_SECONDS
            self._warn(
                DeviceError(
                    f"no power was read for {gap:.0f} s, so that energy is "
                    + ("estimated" if bridged else "unknown"),
                    "Configure the meter's energy registers too: they go on counting while the node is away.",
                )
            )
            if not bridged:  # Better no reading than an invented one.
                self._slots.mark(self._calendar.slot_at(moment) for moment in (since, at))
                counted.counted_until = at
                return
            if gap > self._calendar.slot_seconds / 4:
                self._slots.mark(slot for slot, _ in overlaps(self._calendar, since, at))
            before = (before + power) / 2
        self._spread(directed(round(before * gap / 3600 * MWH_PER_KWH)), Seen(Sample(at), None))

    def _spread(self, energies: Energies, seen: Seen) -> list[int]:
        """Shares energy over the time since the last count, as the power flowed. Returns the slots."""
        counted, until = self._counted, seen.sample.at
        since, counted.counted_until = counted.counted_until, until
        first, self._counted_total = self._counted_total, seen.total
        assert since is not None
        if until - since > LONGEST_GAP_SECONDS:
            cause = f"the clock jumped by {(until - since) / 86_400:.0f} days; counting starts afresh"
            self._warn(DeviceError(cause, SET_THE_CLOCK))
            return []
        spans = dict(overlaps(self._calendar, since, until))
        if not spans and not any(energies):
            return []
        spans = spans or {self._calendar.slot_at(until): 1.0}
        weights = {slot: (seconds, seconds) for slot, seconds in spans.items()}
        if len(spans) > 1 and any(energies):
            totals = [first, *(self._witness.edge(slot)[0] for slot in list(spans)[1:]), seen.total]
            flows = [flow for flow in map(between, totals, totals[1:]) if flow]
            if len(flows) == len(spans) and not self.fault:
                # A trace of the time serves for a direction in which the power saw nothing.
                weights = {
                    slot: (max(flow.taken, 0) + 1e-9 * seconds, max(flow.given, 0) + 1e-9 * seconds)
                    for (slot, seconds), flow in zip(spans.items(), flows, strict=True)
                }
            if until - since > max(MEASURED_SECONDS, self._meter.stale_seconds):
                # A slot at either end is still measured if little of it lies in the gap.
                self._slots.mark(
                    slot for slot, seconds in spans.items() if seconds > self._calendar.slot_seconds / 20
                )
        self._slots.share(energies, weights)
        return list(spans)
