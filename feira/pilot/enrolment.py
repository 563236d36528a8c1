"""Inviting, admitting and removing members. The running broker and coordinator follow the roster's file."""

import time
from collections.abc import Callable
from typing import Literal, Self

from pydantic import ConfigDict, ValidationError

from feira.pilot.access import pass_of
from feira.pilot.files.invitation import Invitation, Membership
from feira.pilot.files.operator import CommunityFolder
from feira.pilot.files.roster import Pass, Roster, Seat
from feira.pilot.files.stored import write_stored
from feira.pilot.service import locked
from protocol.calendar import DAY
from protocol.errors import Dropped, InputError
from protocol.model import Model, Name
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
) -> Invitation:
    """It takes the place of any earlier one. A key that is being replaced works until the new one is in."""
    table, invited, until = folder.read_settings().broker, Signer.generate(), int(time.time() + days * DAY)

    def change(seat: Seat | None) -> Seat:
        if replace_key and seat is None:
            raise _unknown(member)
        if seat and seat.node and not replace_key:
            raise InputError(
                f"{member} has joined already", remedy="For a new node or key, add --replace-key."
            )
        return Seat(
            connection_kw=connection_kw or (seat.connection_kw if seat else CONNECTION_KW),
            node=seat.node if seat else None,
            invitation=pass_of(invited),
            invited_until=until,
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


def admit(folder: CommunityFolder, roster: Roster, payload: bytes) -> str:
    """Uses up an invitation, and returns its member. Raises `Dropped` for any other request."""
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
        return Seat(connection_kw=seat.connection_kw, node=request.node)

    _update(folder, request.member, change)
    return request.member


def remove(folder: CommunityFolder, member: str) -> None:
    _update(folder, member, lambda seat: None if seat else _known(seat, member))


def set_connection(folder: CommunityFolder, member: str, connection_kw: float) -> None:
    _update(
        folder, member, lambda seat: _known(seat, member).model_copy(update={"connection_kw": connection_kw})
    )


def mute(folder: CommunityFolder, member: str) -> None:
    """Has the broker discard what the member sends, for a while. Its node keeps its readings meanwhile."""
    until = time.time() + MUTE_SECONDS
    _update(folder, member, lambda seat: seat and seat.model_copy(update={"muted_until": until}))


def state_of(seat: Seat, now: float) -> str:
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
