"""Entering adjustments and payments. feira moves no money: these are the treasurer's signed word."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from datetime import date, timedelta
from decimal import Decimal

from coordinator.billing.accounts import Payment
from coordinator.billing.bill import Bill, make_bill
from coordinator.billing.charges import to_coins
from coordinator.billing.timeline import BillingPeriod, Timeline
from coordinator.ledger import Ledger
from coordinator.ledger.records import COMMUNITY, Adjustment, DatedRules, Remittance
from protocol.amounts import MICRO, apportion
from protocol.errors import InputError

MAX_AMOUNT = 10**11
FURTHEST = timedelta(366)
AGAIN = "If that is meant, give it another {}. To undo one, enter the amount with a minus sign."


def adjust(
    ledger: Ledger,
    members: Sequence[str],
    amount: Decimal,
    reason: str,
    *,
    split: bool = False,
    payee: str | None = None,
    day: date | None = None,
) -> tuple[date, dict[str, Decimal]]:
    """Charges each of `members`, or with `split` all of them together. None named means all of that day.

    By default it is entered on the first open day that is payable. Returns the day, and what each is charged.
    """
    with ledger.transaction():
        timeline = Timeline(ledger)
        first_open = timeline.first_open_day()
        netted_from, (_, last) = timeline.netted_from or first_open, timeline.settled()
        day = day or max(first_open, netted_from)
        if day < first_open:
            raise InputError(
                f"{day} is closed, or before the first slot", remedy=f"Choose {first_open} or later."
            )
        if day < netted_from:
            raise InputError(
                f"{day} is on a shadow bill, which nobody pays", remedy=f"Choose {netted_from} or later."
            )
        if day > max(timeline.day(last), netted_from) + FURTHEST:
            raise InputError(f"{day} is more than a year after the last slot", remedy="Check the year.")
        start, end = timeline.slots(BillingPeriod(day, day))
        _check_known(ledger, [*members, payee])
        if COMMUNITY in members:
            raise InputError("the community cannot charge itself", remedy="Give a member a negative amount.")
        payee = None if payee == COMMUNITY else payee
        meters = _main_meters(ledger, start, end)
        _refuse_meters(meters, [*members, payee])
        members = sorted(set(members)) or [
            member
            for member, tenures in sorted(ledger.tenures().items())
            if member not in meters and any(each.overlaps(start, end) for each in tenures)
        ]
        if not members or members == [payee]:
            raise InputError(f"there is nobody to charge on {day}", remedy="Name a member, or another day.")
        coin, micro = MICRO // 10**timeline.digits, _micro(amount, timeline)
        amounts = dict.fromkeys(members, micro)
        if split:
            shares = apportion(abs(micro) // coin, dict.fromkeys(members, 1))
            amounts = {member: coins * coin * (1 if micro > 0 else -1) for member, coins in shares.items()}
        adjustment = Adjustment(day=start, reason=reason, amounts=amounts, payee=payee)
        undoing = adjustment.model_copy(
            update={"amounts": {member: -owed for member, owed in amounts.items()}}
        )
        earlier = list(ledger.bodies(Adjustment).values())
        if earlier.count(adjustment) > earlier.count(undoing):
            raise InputError("this adjustment is in the ledger already", remedy=AGAIN.format("--reason"))
        ledger.note(adjustment)
    return day, {member: to_coins(micro, timeline.digits) for member, micro in amounts.items()}


def record_payments(
    ledger: Ledger,
    day: date,
    *,
    payer: str | None = None,
    payee: str | None = None,
    amount: Decimal | None = None,
    but: Sequence[str] = (),
    period: BillingPeriod | None = None,
    note: str = "",
    overpaid: bool = False,
) -> tuple[BillingPeriod, list[Payment]]:
    """On a final bill, by default the last. Without an `amount`, they are all that it has unpaid."""
    with ledger.transaction():
        timeline = Timeline(ledger)
        payable = {
            closed: record for closed, record in timeline.closed.items() if timeline.closings[record].payable
        }
        latest = max(payable, key=payable.__getitem__, default=None)
        period = period or latest
        if latest is None or period not in payable:
            raise InputError(
                "no payable bill is final" + (f" for {period}" if period else " yet"),
                remedy="Close the period with feira bill --close first. A shadow bill is never paid.",
            )
        _check_known(ledger, [payer, payee, *but])
        if day < period.first:
            raise InputError(f"{day} is before the bill's period, {period}", remedy="Check the date.")
        _refuse_meters(_main_meters(ledger, *timeline.slots(period)), [payer, payee])
        closing, earlier = payable[period], ledger.bodies(Remittance)
        bill = make_bill(ledger, period)
        carried = latest != period and _carries(payable[latest], closing, earlier)
        asked = [
            payment
            for payment in bill.payments
            if payer in (None, payment.payer)
            and payee in (None, payment.payee)
            and not {payment.payer, payment.payee} & set(but)
        ]
        if amount is None and carried:
            raise InputError(
                f"what was unpaid for {period} has been carried to the bill for {latest}",
                remedy="Leave out --bill, or give the --amount that was paid.",
            )
        paid = _paid(payable[latest] if carried else closing, earlier, timeline)
        owing = _owing(make_bill(ledger, latest) if carried else bill, paid)
        if amount is None:
            made = _unpaid(asked, paid, owing)
        else:
            made = [
                Payment(*_parties(payer, payee, asked), to_coins(_micro(amount, timeline), timeline.digits))
            ]
            if not overpaid:
                _check_amount(made[0], owing, earlier, timeline)
        if but and not made and all(one.closing > closing for one in earlier.values()):
            ledger.note(Remittance(closing=closing, payer=None, payee=None, amount=0, day=0))
        for payment in made:
            remittance = Remittance(
                closing=closing,
                payer=None if payment.payer == COMMUNITY else payment.payer,
                payee=None if payment.payee == COMMUNITY else payment.payee,
                amount=int(payment.amount * MICRO),
                day=timeline.slots(BillingPeriod(day, day))[0],
                note=note,
            )
            undoing, known = remittance.model_copy(update={"amount": -remittance.amount}), [*earlier.values()]
            if amount is not None and known.count(remittance) > known.count(undoing):
                raise InputError("this payment is in the ledger already", remedy=AGAIN.format("--note"))
            ledger.note(remittance)
    return period, made


def _main_meters(ledger: Ledger, start: int, end: int) -> set[str]:
    """Those of the slots that are settled, and of the rules for those that are not yet."""
    span = ledger.span() or (0, 0)
    terms = ledger.connections(min(start, span[1]), end).values()
    rules = list(ledger.bodies(DatedRules).values())
    ends = [*(each.since for each in rules[1:]), end]
    dated = (
        r.sharing.main_meter for r, until in zip(rules, ends, strict=False) if r.since < end and until > start
    )
    return {meter for meter in (*(one.meter for one in terms if one), *dated) if meter}


def _refuse_meters(meters: set[str], parties: Sequence[str | None]) -> None:
    if named := sorted(meters.intersection(parties)):
        raise InputError(f"{named[0]} is the main meter, which has no account", remedy="Name a member.")


def _carries(closing: int, earlier: int, payments: Mapping[int, Remittance]) -> bool:
    """Whether a bill brought forward what was unpaid of an earlier one. Both go by their closing records."""
    return any(record < closing and one.closing <= earlier for record, one in payments.items())


def _as_payment(one: Remittance, timeline: Timeline) -> Payment:
    return Payment(one.payer or COMMUNITY, one.payee or COMMUNITY, to_coins(one.amount, timeline.digits))


def _between(payments: Iterable[Payment], payer: str, payee: str) -> list[Decimal]:
    return [one.amount for one in payments if (one.payer, one.payee) == (payer, payee)]


def _still_due(payment: Payment, owing: dict[str, Decimal]) -> Decimal:
    """The community's account has no balance of its own, so its payee's stands in."""
    return -owing[payment.payee] if payment.payer == COMMUNITY else owing[payment.payer]


def _paid(closing: int, payments: Mapping[int, Remittance], timeline: Timeline) -> list[Payment]:
    """Since a bill was closed: on it, or on one that it brought forward."""
    return [
        _as_payment(one, timeline)
        for record, one in payments.items()
        if record > closing >= one.closing
        and (one.closing == closing or _carries(closing, one.closing, payments))
    ]


def _owing(bill: Bill, paid: list[Payment]) -> dict[str, Decimal]:
    """What is left of each member's balance."""
    owing = defaultdict(Decimal, {statement.member: statement.balance for statement in bill.statements})
    for payment in paid:
        owing[payment.payer] -= payment.amount
        owing[payment.payee] += payment.amount
    return owing


def _unpaid(asked: list[Payment], paid: list[Payment], owing: dict[str, Decimal]) -> list[Payment]:
    """A member who paid someone other than the bill named owes that much less all the same."""
    left = []
    for payment in asked:
        payer, payee = payment.payer, payment.payee
        amount = payment.amount - sum(_between(paid, payer, payee))
        if (amount := min(amount, _still_due(payment, owing))) > 0:
            left.append(Payment(payer, payee, amount))
            owing[payer] -= amount
            owing[payee] += amount
    return left


def _check_amount(
    payment: Payment, owing: dict[str, Decimal], earlier: Mapping[int, Remittance], timeline: Timeline
) -> None:
    payer, payee, amount = payment.payer, payment.payee, payment.amount
    if amount < 0:
        ever = _between((_as_payment(one, timeline) for one in earlier.values()), payer, payee)
        if -amount > (most := sum(ever, to_coins(0, timeline.digits))):
            raise InputError(
                f"{-amount:,} cannot be undone, since {payer} has paid {payee} {most:,}",
                remedy="Check the amount, and who paid whom.",
            )
    elif amount > (most := max(_still_due(payment, owing), 0 * amount)):
        whose = f"to {payee}" if payer == COMMUNITY else f"from {payer}"
        raise InputError(
            f"{amount:,} is more than the {most:,} that is still due {whose}",
            remedy="It may be recorded already. If that much more was paid, add --overpaid.",
        )


def _parties(payer: str | None, payee: str | None, asked: list[Payment]) -> tuple[str, str]:
    if payer == payee:
        raise InputError(
            "a payment needs a payer or a payee, who differ", remedy="Give --from, --to, or both."
        )
    if payer and payee:
        return payer, payee
    if len(asked) == 1:
        return asked[0].payer, asked[0].payee
    others = [payment.payee if payer else payment.payer for payment in asked]
    raise InputError(
        f"the bill names {' and '.join(others) or 'nobody'} as the other side of {payer or payee}'s payments",
        remedy=f'Give both --from and --to. The community\'s own account is "{COMMUNITY}".',
    )


def _check_known(ledger: Ledger, members: Sequence[str | None]) -> None:
    known = ledger.member_keys()
    for member in members:
        if member not in (None, COMMUNITY, *known):
            raise InputError(
                f"{member!r} has never been a member", remedy="Use an id from feira enroll --list."
            )


def _micro(amount: Decimal, timeline: Timeline) -> int:
    # Even zeros count as decimals, since 1.200 may have been meant as a thousand and two hundred.
    if not 0 < abs(amount) < MAX_AMOUNT or -int(amount.as_tuple().exponent) > timeline.digits:
        remedy = f"Give one that is not zero, with at most {timeline.digits} decimals."
        raise InputError(f"{amount} is not an amount in {timeline.opening.currency}", remedy=remedy)
    return int(amount * MICRO)
