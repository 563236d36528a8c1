"""A member's side of enrolment. The key is made here, and only its public half is sent."""

import asyncio
import time
from collections.abc import Callable
from contextlib import closing, suppress

from broker.mqtt import MqttLink, Refused
from feira.files.output import write_text
from feira.pilot.access import DOCTOR, INVITED, charter_topic, join_topic, member_address
from feira.pilot.enrolment import JoinRequest
from feira.pilot.files.invitation import Invitation, Membership
from feira.pilot.files.keys import read_key, write_key
from feira.pilot.files.node_file import NodeFolder
from feira.pilot.files.stored import write_stored
from feira.pilot.service import check_owner
from node.store import Store
from protocol import wire
from protocol.charter import Charter, Member
from protocol.errors import Dropped, InputError
from protocol.messages import Announcement
from protocol.signing import Signer
from protocol.tariff import Tariff

PATIENCE_SECONDS = 60.0
RETRY_SECONDS = 0.3
# The broker learns of a new invitation, and of a new member, a moment after the roster does.
REFUSALS = 12


async def join(
    invitation: Invitation, folder: NodeFolder, settings: str, *, seconds: float = PATIENCE_SECONDS
) -> Charter:
    """`settings` becomes node.toml, unless there is one. A node that replaces its key keeps all else."""
    membership = invitation.membership
    if folder.membership.exists():
        held = folder.read_membership()
        if (held.community, held.member) != (membership.community, membership.member):
            whose = held.member if held.community == membership.community else "another community"
            raise InputError(f"this is the node of {whose}", file=folder.path, remedy="Name a new folder.")
    if folder.path.exists():
        check_owner(folder.path)
    signer = read_key(folder.next_key) if folder.next_key.exists() else Signer.generate()

    def keep_key() -> None:
        if not folder.next_key.exists():
            folder.path.mkdir(mode=0o700, parents=True, exist_ok=True)
            write_key(folder.next_key, signer)

    try:
        async with asyncio.timeout(seconds):
            charter = await _apply(invitation, signer, keep_key)
    except TimeoutError:
        raise InputError(
            f"the coordinator did not answer in {seconds:.0f} s",
            remedy="Ask the operator whether it is running, and repeat this command.",
        ) from None
    if not folder.settings.exists():
        write_text(folder.settings, settings, mode=0o600)
    with closing(Store(folder.state)) as store:
        store.keep_charter(charter)
    write_stored(folder.membership, membership)
    folder.next_key.replace(folder.key)
    return charter


async def _apply(invitation: Invitation, signer: Signer, keep_key: Callable[[], None]) -> Charter:
    """A request gets no answer: it has worked once our login does, and the charter has our key."""
    membership, invited = invitation.membership, Signer(bytes.fromhex(invitation.seed))
    request = JoinRequest.make(membership, invited, signer).model_dump_json().encode()
    refusals = 0
    while refusals < REFUSALS:
        with suppress(Refused):
            return await _await_charter(membership, signer)
        try:
            async with MqttLink(member_address(membership, INVITED, invited)) as link:
                keep_key()  # Before the request, which uses up the invitation.
                link.publish(join_topic(membership.community, membership.member), request, reliable=True)
        except Refused:
            refusals += 1
        await asyncio.sleep(RETRY_SECONDS)
    fate = "has expired" if time.time() > invitation.expires else "was used already, or withdrawn"
    raise InputError(f"the invitation {fate}", remedy="Ask the operator for a new one.")


async def _await_charter(membership: Membership, signer: Signer) -> Charter:
    address = member_address(membership, DOCTOR, signer)
    async with MqttLink(address, [charter_topic(membership.community)]) as link:
        while True:
            topic, payload = await anext(link.messages())
            assert isinstance(payload, bytes)
            charter = open_charter(membership, topic, payload)
            if charter and is_listed(charter, membership.member, signer):
                return charter


def open_charter(membership: Membership, topic: str, payload: bytes) -> Charter | None:
    """An announcement's charter, if the coordinator that invited us has signed it."""
    # To check the coordinator's signature, only the community's id and that key are needed.
    blank = Charter(
        id=membership.community,
        coordinator_key=membership.coordinator_key,
        name="-",
        timezone="UTC",
        currency="-",
        tariff=Tariff(buy=0, sell=0),
    )
    try:
        message = wire.unseal(blank, topic, payload)
    except Dropped:
        return None
    return message.charter if isinstance(message, Announcement) else None


def is_listed(charter: Charter, member: str, signer: Signer) -> bool:
    listed: Member | None = charter.roster.get(member)
    return listed is not None and listed.key == signer.public_key
