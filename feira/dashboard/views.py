"""Builds what the operator and a member see, from the market's snapshot and the ledger."""

import shutil
import time
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np

from coordinator.ledger.records import NO_NODE
from coordinator.market import MemberStatus, Status
from coordinator.settlement.slot import Entry, Metering, Settlement, settle
from coordinator.settlement.terms import Terms
from feira.dashboard import schema
from feira.dashboard.history import History, Past, PastSlot
from feira.dashboard.schema import Account
from feira.web.access import member_path
from protocol.amounts import MICRO, to_micro, to_wh
from protocol.calendar import DAY
from protocol.charter import Charter
from protocol.planning import untilted

STALLED_SECONDS = 30
LOW_DISK_BYTES = 200 * 10**6


class Views:
    """`update` takes each new snapshot. The rest may be called from any thread."""

    def __init__(self, status: Status, history: History, secret: bytes) -> None:
        self.history, self._secret = history, secret
        self.update(status)

    def update(self, status: Status) -> None:
        self.status, self._heard = status, time.monotonic()

    @property
    def stalled(self) -> bool:
        return time.monotonic() - self._heard > STALLED_SECONDS

    def key_of(self, member: str) -> str | None:
        return _key_of(self.status, member)

    def market(self) -> schema.MarketView:
        status = self.status
        charter, past = status.charter, self.history.read(status)
        local = charter.calendar.local
        ledger, unsettled = self._ledger(status, past), _unsettled(status, past)
        problems: dict[schema.Problem, object] = {
            "market_stalled": self.stalled,
            "ledger_error": ledger.error,
            "audit_failed": ledger.audit and ledger.audit.fault,
            "disk_low": ledger.free_bytes is not None and ledger.free_bytes < LOW_DISK_BYTES,
            "slots_overdue": any(slot.overdue for slot in unsettled),
            "price_jump": "price jump" in status.flags,
            "ledger_restored": "ledger restored" in status.flags,
            "meters_faulty": 2 * sum("meter" in (one.faults or ()) for one in status.members.values())
            > len(status.members),
            "main_meter_silent": status.main_meter_silent,
            "nodes_outdated": any(one.must_update for one in status.members.values()),
        }
        members = [self._row(status, past, name) for name in sorted([*status.members, *status.nodeless])]
        return schema.MarketView(
            community=_community(charter),
            now=local(status.now),
            problems=[problem for problem, present in problems.items() if present],
            plan=_plan(status),
            recent=[_settled(charter, start, slot) for start, slot in past.last_day.items()],
            month=_month(past),
            members=members,
            unsettled=unsettled,
            ledger=ledger,
            dropped=status.dropped,
            payable=past.payable,
            periods=_periods(past),
            rounds=charter.sharing.rounds,
            main_meter=charter.sharing.main_meter,
            peak_charge=charter.sharing.peak_charge,
        )

    def member(self, member: str) -> schema.MemberView:
        status = self.status
        charter, past = status.charter, self.history.read(status)
        own = status.prospect.net_kwh.get(member) if status.prospect else None
        return schema.MemberView(
            community=_community(charter),
            now=charter.calendar.local(status.now),
            member=member,
            presence=_standing(status, member),
            stalled=self.stalled,
            plan=[
                schema.OwnPlannedSlot(
                    **prices, net_kwh=None if step is None or own is None else _kwh(own[step])
                )
                for step, prices, _ in _horizon(status, member)
            ],
            recent=[
                schema.OwnSettledSlot(
                    **_prices(charter, start, slot, member), account=Account.of(slot.entries[member])
                )
                for start, slot in past.last_day.items()
                if member in slot.entries
            ],
            month=_month(past, member),
            community_month=_totals(past),
            **_condition(status.members.get(member)),
            moves=member in status.members and status.members[member].moves,
            payable=past.payable,
            periods=_periods(past),
        )

    def _row(self, status: Status, past: Past, name: str) -> schema.MemberRow:
        node, key = status.members.get(name), _key_of(status, name)
        heard = node.last_heard if node else None
        return schema.MemberRow(
            id=name,
            presence=_standing(status, name),
            last_heard=None if heard is None else status.charter.calendar.local(heard),
            flags=list(node.flags) if node else [],
            month=None if key is None else _month(past, name),
            link="" if key is None else member_path(self._secret, name, key),
            **_condition(node),
        )

    def _ledger(self, status: Status, past: Past) -> schema.LedgerHealth:
        local, path, audit = status.charter.calendar.local, self.history.ledger, None
        if self.history.audited:
            found, at = self.history.audited
            audit = schema.LedgerAudit(
                records=found.records,
                fault=found.fault,
                slot=local(found.slot) if found.slot and 0 < found.slot < 2**34 else None,
                age_seconds=round(time.monotonic() - at, 1),
            )
        size = free = None
        with suppress(OSError):
            size, free = path.stat().st_size, shutil.disk_usage(path).free
            size += path.with_name(f"{path.name}-wal").stat().st_size
        return schema.LedgerHealth(
            error=status.ledger_error or past.error,
            records=past.records,
            last_settled=local(past.span[1]) if past.span else None,
            size_bytes=size,
            free_bytes=free,
            audit=audit,
        )


def _key_of(status: Status, member: str) -> str | None:
    """What its link is bound to. The main meter has no page."""
    if member == status.charter.sharing.main_meter:
        return None
    known = status.charter.roster.get(member)
    return known.key if known else NO_NODE if member in status.nodeless else None


def _standing(status: Status, member: str) -> schema.Standing:
    if member in status.members:
        return status.members[member].presence
    return "no_node" if member in status.nodeless else "silent"


def _community(charter: Charter) -> schema.Community:
    return schema.Community(
        name=charter.name,
        timezone=charter.timezone,
        currency=charter.currency,
        slot_minutes=charter.slot_minutes,
        mechanism=charter.mechanism,
        import_limit_kw=charter.grid.import_limit_kw,
        export_limit_kw=charter.grid.export_limit_kw,
        scheme=charter.sharing.scheme,
        local_price=charter.local_price,
        own_tariffs=charter.tariff.is_mixed,
    )


def _condition(member: MemberStatus | None) -> dict[str, Any]:
    return {name: getattr(member, name) for name in ("faults", "steers_in_shadow", "must_update") if member}


def _month(past: Past, member: str | None = None) -> Account | None:
    if past.error:
        return None
    if member is None:
        return Account.of(Entry(*map(sum, zip(*past.month.values(), strict=True))))
    return Account.of(past.month.get(member, Entry()))


def _totals(past: Past) -> schema.CommunityTotals | None:
    month = _month(past)
    if month is None:
        return None
    imported = _kwh(max(month.import_kwh - month.bought_kwh, 0))
    return schema.CommunityTotals(saving=month.saving, local_kwh=month.bought_kwh, import_kwh=imported)


def _periods(past: Past) -> list[schema.BillingPeriod]:
    return [schema.BillingPeriod(first=period.first, last=period.last) for period in reversed(past.periods)]


def _horizon(
    status: Status, member: str | None = None
) -> Iterator[tuple[int | None, dict[str, Any], Settlement | None]]:
    """For each slot of the coming day: its place in the prospect, if it has one, and its prices.

    Under special rules the negotiated price is only one to plan by, so the plans are settled as if metered.
    """
    charter, prospect = status.charter, status.prospect
    first, seconds = charter.calendar.slot_at(status.now), charter.calendar.slot_seconds
    shown = untilted(charter, prospect.slot, prospect.price[: charter.steps]) if prospect else np.zeros(0)
    for slot in range(first, first + DAY, seconds):
        buy, sell = (charter.prices if member is None else charter.prices.of(member)).at(slot)
        step = price = steering = planned = None
        if prospect and prospect.net_kwh and 0 <= slot - prospect.slot < len(shown) * seconds:
            step = (slot - prospect.slot) // seconds
            steering = to_micro(float(shown[step]))
            terms = Terms.of(charter, slot, steering)
            if charter.special:
                planned = _settle_plans(terms, {who: net[step] for who, net in prospect.net_kwh.items()})
                price = _payable(terms, planned.price, planned.entries, member)
            elif charter.mechanism == "auction":  # Its trades keep their own price, whatever the pool's rule.
                price = terms.hold(steering)
            else:
                price = settle(terms, [], []).price
        elif charter.local_price == "fixed":
            terms = Terms.of(charter, slot, None)
            price = _payable(terms, settle(terms, [], []).price, {}, member)
        if member is not None and charter.tariff.is_mixed:
            steering = None  # It is often another member's tariff.
        yield (
            step,
            {
                "start": charter.calendar.local(slot),
                "buy": buy,
                "sell": sell,
                "price": None if price is None else price / MICRO,
                "steering_price": None if steering is None else steering / MICRO,
            },
            planned,
        )


def _settle_plans(terms: Terms, net_kwh: dict[str, float]) -> Settlement:
    nets = {member: to_wh(float(kwh)) for member, kwh in net_kwh.items() if member != terms.main_meter}
    if terms.main_meter:
        nets[terms.main_meter] = sum(nets.values())
    return settle(
        terms, [Metering(member, *(max(wh, 0), max(-wh, 0)) * 2) for member, wh in nets.items()], []
    )


def _payable(terms: Terms, price: int, entries: dict[str, Entry], member: str | None) -> int:
    """Where nothing is traded, a member sees a price that its own tariff allows."""
    if member is None or member not in terms.own or any(entry.bought_wh for entry in entries.values()):
        return price
    fixed = terms.local if terms.local_price == "fixed" else None
    return terms.between([member], [member]).hold(price if fixed is None else fixed)


def _plan(status: Status) -> list[schema.PlannedSlot]:
    nets = np.array(list(status.prospect.net_kwh.values()) if status.prospect else [])
    plan = []
    for step, prices, planned in _horizon(status):
        local = imported = exported = None
        if planned:
            total = Entry(*map(sum, zip(*planned.entries.values(), strict=True)))
            local = total.bought_wh / 1000
            imported, exported = _kwh(total.import_wh / 1000 - local), _kwh(total.export_wh / 1000 - local)
        elif step is not None:
            taken, given = nets[:, step].clip(min=0).sum(), -nets[:, step].clip(max=0).sum()
            local = _kwh(min(taken, given))
            if status.charter.mechanism != "auction":
                imported, exported = _kwh(max(taken - given, 0)), _kwh(max(given - taken, 0))
        plan.append(schema.PlannedSlot(**prices, local_kwh=local, import_kwh=imported, export_kwh=exported))
    return plan


def _prices(charter: Charter, start: int, slot: PastSlot, member: str | None = None) -> dict[str, Any]:
    buy, sell = slot.terms.rates_of(member or "")
    return {
        "start": charter.calendar.local(start),
        "buy": buy / MICRO,
        "sell": sell / MICRO,
        "price": _payable(slot.terms, slot.price, slot.entries, member) / MICRO,
    }


def _settled(charter: Charter, start: int, slot: PastSlot) -> schema.SettledSlot:
    total = slot.total
    # Under the contract rule, more may be traded than the meters show.
    local = min(total.bought_wh, total.import_wh, total.export_wh)
    return schema.SettledSlot(
        **_prices(charter, start, slot),
        local_kwh=local / 1000,
        import_kwh=(total.import_wh - local) / 1000,
        export_kwh=(total.export_wh - local) / 1000,
        readings=slot.readings,
    )


def _unsettled(status: Status, past: Past) -> list[schema.UnsettledSlot]:
    """Those with filings in hand, and those of the last day for which nobody has filed."""
    calendar, filings = status.charter.calendar, dict(status.unsettled)
    now = calendar.slot_at(status.now)
    if past.span and status.members:
        for slot in range(max(past.span[0], now - DAY), now, calendar.slot_seconds):
            if slot not in past.last_day:
                filings.setdefault(slot, 0)
    # Readings get one grace period to come, and the first to come starts another.
    patience = calendar.slot_seconds + 2 * status.charter.pace.grace_seconds
    return [
        schema.UnsettledSlot(start=calendar.local(slot), filings=count, overdue=status.now > slot + patience)
        for slot, count in sorted(filings.items())
    ]


def _kwh(value: float) -> float:
    return round(float(value), 3) + 0.0
