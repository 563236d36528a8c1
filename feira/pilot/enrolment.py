"""Inviting, admitting and removing members. The running broker and coordinator follow the roster's file."""

import time
from collections.abc import Callable, Sequence
from datetime import date, timedelta
from typing import Literal, Self

from pydantic import ConfigDict, ValidationError

from feira.files.text import fold
from feira.pilot.access import pass_of
from feira.pilot.files.invitation import Invitation, Membership
from feira.pilot.files.operator import CommunityFolder
from feira.pilot.files.roster import Pass, Roster, Seat, market_clock
from feira.pilot.files.stored import write_stored
from feira.pilot.service import locked
from protocol.calendar import DAY
from protocol.errors import Dropped, InputError
from protocol.model import Model, Name, without_controls
from protocol.signing import Signature, Signer, statement, verifies

CONNECTION_KW = 25.0  # Three phases of 35 A, which few homes exceed.
INVITATION_DAYS = 14
MUTE_SECONDS = 900
MAX_REQUEST_BYTES = 4096


class JoinRequest(Model):
    """Signed with the invitation, which the broker never sees, and with the new key, to show it is held."""

    model_config = ConfigDict(extra="ignore")

    version: Literal[1] = 1
    member: Name
    node: Pass
    by_invitation: Signature
    by_node: Signature

    @classmethod
    def make(cls, membership: Membership, invited: Signer, signer: Signer) -> Self:
        node = pass_of(signer)
        text = _request_text(membership.community, membership.member, node)
        return cls(
            member=membership.member, node=node, by_invitation=invited.sign(text), by_node=signer.sign(text)
        )


def _request_text(community: str, member: str, node: Pass) -> bytes:
    return statement("join", community, member, node.key, node.password_hash)


def invite(
    folder: CommunityFolder,
    member: str,
    *,
    connection_kw: float | None = None,
    days: float = INVITATION_DAYS,
    replace_key: bool = False,
    name: str | None = None,
) -> Invitation:
    """It takes the place of any earlier one. A key that is being replaced works until the new one is in."""
    _check_id(member)
    table, invited, until = folder.read_settings().broker, Signer.generate(), int(time.time() + days * DAY)

    def change(seat: Seat | None) -> Seat:
        if replace_key and seat is None:
            raise _unknown(member)
        if seat and seat.node and not replace_key:
            raise InputError(
                f"{member} has joined already", remedy="For a new node or key, add --replace-key."
            )
        seat = seat or Seat(connection_kw=CONNECTION_KW)
        changes = {"connection_kw": connection_kw or seat.connection_kw, "name": name or seat.name}
        return seat.model_copy(
            update=changes | {"invitation": pass_of(invited), "invited_until": until, "muted_until": 0.0}
        )

    roster = folder.read_roster()
    membership = Membership(
        community=roster.community,
        member=member,
        coordinator_key=roster.coordinator.key,
        host=table.host,
        port=table.port,
        authority=folder.authority.read_text(),
        rehearsal=roster.rehearsal,
    )
    _update(folder, member, change)
    return Invitation(membership=membership, seed=invited.seed.hex(), expires=until)


def _check_id(member: str) -> None:
    from coordinator.ledger.records import COMMUNITY

    if member == COMMUNITY:
        raise InputError(f"on bills, {COMMUNITY} is the community's own account", remedy="Choose another id.")
    if without_controls(member) != member:  # Every charter lists the ids, so none would reach those nodes.
        cause = "nodes of release 0.1 cannot read an id with this emoji"
        raise InputError(cause, remedy="Choose an id without it, and put the emoji in --name.")


def enrol_without_node(
    folder: CommunityFolder, member: str, day: date | None, *, connection_kw: float | None = None
) -> None:
    """From that day, or else from today. For one who is enrolled already, it moves the first day."""
    from feira.pilot.charters import check_takes_nodeless

    _check_id(member)
    file, now = folder.read_settings(), market_clock(folder.read_roster().rehearsal).now()
    check_takes_nodeless(folder, file)
    calendar = file.calendar
    today = calendar.local(int(now)).date()
    if day and not 2000 <= day.year <= today.year + 1:
        raise InputError(f"the first day cannot be {day}", remedy="Check the year.")

    def change(seat: Seat | None) -> Seat:
        if seat and seat.node:
            remedy = "The utility's files can be imported for it as it is."
            raise InputError(f"{member} has a node, and its first day cannot move", remedy=remedy)
        seat = seat or Seat(connection_kw=CONNECTION_KW)
        since = seat.since if seat.nodeless and seat.since and not day else calendar.midnight(day or today)
        if seat.until is not None and seat.until <= since:
            last = calendar.local(seat.until - 1).date()
            raise InputError(f"the last day of {member} is {last}, before {day}", remedy="Check the day.")
        changes = {"nodeless": True, "connection_kw": connection_kw or seat.connection_kw}
        since = _book_first_day(folder, member, seat, since)
        return seat.model_copy(update=changes | {"since": since})

    _update(folder, member, change)


def _book_first_day(folder: CommunityFolder, member: str, seat: Seat, since: int) -> int:
    """At once, as a last day is. Returns the first slot, which never cuts into an earlier membership."""
    from coordinator.ledger.records import NO_NODE, Tenure
    from feira.pilot.files.ledger import open_to_append

    if not folder.ledger.exists():
        return since
    with open_to_append(folder.ledger) as ledger, ledger.transaction():
        earlier = ledger.tenures().get(member, [])
        for tenure in earlier[:-1] if seat.nodeless else earlier:
            if ledger.slots_of(member, tenure.since or 0, since) or tenure is not earlier[-1]:
                since = max(since, tenure.until) if tenure.until else tenure.since or 0
        ledger.register_one(member, NO_NODE, Tenure(name=seat.name, since=since, until=seat.until))
    return since


def admit(folder: CommunityFolder, roster: Roster, payload: bytes, slot: int | None = None) -> str:
    """Uses up an invitation in a `slot`, and returns its member. Raises `Dropped` for any other request."""
    try:
        request = JoinRequest.model_validate_json(payload[:MAX_REQUEST_BYTES])
    except ValidationError:
        raise Dropped("malformed") from None
    text = _request_text(roster.community, request.member, request.node)

    def change(seat: Seat | None) -> Seat:
        invitation = seat.open_invitation(time.time()) if seat else None
        if seat is None or invitation is None:
            raise Dropped("stale")
        if not (
            verifies(invitation.key, text, request.by_invitation)
            and verifies(request.node.key, text, request.by_node)
        ):
            raise Dropped("forged")
        changes = {"node": request.node, "invitation": None, "invited_until": 0.0, "muted_until": 0.0}
        since = seat.since if seat.is_member else slot
        return seat.model_copy(update=changes | {"since": since, "nodeless": False})

    _update(folder, request.member, change)
    return request.member


def remove(folder: CommunityFolder, member: str) -> None:
    def change(seat: Seat | None) -> None:
        if _known(seat, member).nodeless and folder.ledger.exists():
            _book_removal(folder, member)

    _update(folder, member, change)


def _book_removal(folder: CommunityFolder, member: str) -> None:
    """Its readings end where the books do, and there may never be a coordinator to record that."""
    from coordinator.registry import first_unsettled
    from feira.pilot.files.ledger import open_to_append

    with open_to_append(folder.ledger) as ledger, ledger.transaction():
        if held := ledger.tenures().get(member):
            ledger.register_one(member, None, None, max(first_unsettled(ledger), held[-1].since or 0))


def check_meters(roster: Roster, member: str, meters: Sequence[str]) -> None:
    for meter in meters:
        if not fold(meter):
            raise InputError(f"{meter!r} is no meter's number", remedy="Give its letters and digits.")
        for other, seat in roster.seats.items():
            if other != member and fold(meter) in map(fold, (other, *seat.meters)):
                remedy = f"If it has changed hands, first run: feira enroll {other} --meter none"
                raise InputError(f"{meter} already stands for {other}", remedy=remedy)


def amend(
    folder: CommunityFolder,
    member: str,
    *,
    connection_kw: float | None = None,
    name: str | None = None,
    meters: Sequence[str] | None = None,
) -> None:
    """What is None stays as it is."""
    given = {
        "connection_kw": connection_kw,
        "name": name,
        "meters": None if meters is None else tuple(meters),
    }
    if changes := {key: value for key, value in given.items() if value is not None}:
        _update(folder, member, lambda seat: _known(seat, member).model_copy(update=changes))


def set_last_day(folder: CommunityFolder, member: str, day: date | None) -> None:
    """It may be past, or to come. None takes it back."""
    calendar = folder.read_settings().calendar
    if day and not 2000 <= day.year <= 2200:
        raise InputError(f"the last day cannot be {day}", remedy="Check the year.")
    until = calendar.midnight(day + timedelta(1)) if day else None

    def change(seat: Seat | None) -> Seat:
        seat = _known(seat, member)
        if not seat.is_member:
            raise InputError(f"{member} has not joined", remedy="To take its invitation back, use --remove.")
        since = seat.since or _first_slot(folder, member)
        if until is not None and until <= since:
            raise InputError(
                f"{member} joined on {calendar.local(since).date()}, after {day}", remedy="Check the day."
            )
        if seat.node or folder.ledger.exists():
            _book_last_day(folder, member, until)
        return seat.model_copy(update={"until": until})

    _update(folder, member, change)


def _book_last_day(folder: CommunityFolder, member: str, until: int | None) -> None:
    """At once, since a bill may be closed, or the seat removed, before the coordinator next runs."""
    from feira.pilot.files.ledger import open_to_append

    with open_to_append(folder.ledger) as ledger:
        ledger.set_leaving(member, until)


def _first_slot(folder: CommunityFolder, member: str) -> int:
    """For a member who joined before the roster kept that."""
    from coordinator.ledger import Books

    with Books(folder.ledger) as books:
        held, span = books.tenures().get(member), books.span()
    return (held[-1].since if held else None) or (span[0] if span else 0)


def mute(folder: CommunityFolder, member: str) -> None:
    """Has the broker discard what the member sends, for a while. Its node keeps its readings meanwhile."""
    until = time.time() + MUTE_SECONDS
    _update(folder, member, lambda seat: seat and seat.model_copy(update={"muted_until": until}))


def state_of(seat: Seat, now: float, market_now: float = 0.0) -> str:
    if seat.until is not None and market_now >= seat.until:
        return "left"
    if seat.nodeless:
        return "no node, invited" if seat.open_invitation(now) else "no node"
    if seat.node is None:
        return "invited" if seat.open_invitation(now) else "expired"
    return "muted" if now < seat.muted_until else "replacing key" if seat.open_invitation(now) else "joined"


def _update(folder: CommunityFolder, member: str, change: Callable[[Seat | None], Seat | None]) -> None:
    with locked(folder.path, "roster", wait=True):
        roster = folder.read_roster()
        write_stored(folder.roster, roster.seating(member, change(roster.seats.get(member))))


def _known(seat: Seat | None, member: str) -> Seat:
    if seat is None:
        raise _unknown(member)
    return seat


def _unknown(member: str) -> InputError:
    return InputError(f"{member!r} is not a member", remedy="feira enroll --list shows them.")
