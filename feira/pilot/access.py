"""Who may log in to the community's broker, and what each may read and write there."""

import hmac
import ssl
from dataclasses import replace

from broker.mosquitto_config import Login, hash_password
from broker.mqtt import Address
from feira.pilot.files.invitation import Membership
from feira.pilot.files.operator import CommunityFolder, OperatorFile
from feira.pilot.files.roster import Pass, Roster
from protocol import topics
from protocol.errors import InputError
from protocol.messages import FromMember, Message, ToPeer
from protocol.signing import Signer

# A login has one connection at a time. So the doctor has logins of its own, and so has enrolment.
COORDINATOR, REGISTRAR, DOCTOR, MEMBER, INVITED = "coordinator", "registrar", "doctor", "member", "invited"


def username(role: str, member: str | None = None) -> str:
    return role if member is None else f"{role}.{topics.level(member)}"


def password(signer: Signer) -> str:
    """Derived from the key, which it does not reveal. So there is one secret to keep and to replace."""
    return hmac.new(signer.seed, b"feira/1 broker password", "sha256").hexdigest()


def pass_of(signer: Signer) -> Pass:
    return Pass(key=signer.public_key, password_hash=hash_password(password(signer)))


def join_topic(community: str, member: str | None) -> str:
    return f"{topics.root(community)}/join/{'+' if member is None else topics.level(member)}"


def pulse_topic(community: str) -> str:
    """The coordinator's time, for any member's doctor."""
    return f"{topics.root(community)}/pulse"


def report_topic(community: str) -> str:
    """Members' presence and flags, for the operator's doctor alone."""
    return f"{topics.root(community)}/report"


def charter_topic(community: str) -> str:
    return f"{topics.root(community)}/all/charter"


def logins(roster: Roster, file: OperatorFile, now: float) -> list[Login]:
    community, own = roster.community, roster.coordinator.password_hash
    root, pulse, report = topics.root(community), pulse_topic(community), report_topic(community)
    partners: dict[str, list[str]] = {member: [] for member in roster.seats}
    for link in file.links(roster.joined):
        a, b = link.between
        partners[a].append(b)
        partners[b].append(a)
    found = [
        Login(COORDINATOR, own, topics.subscriptions(community, None), [f"{root}/all/#", f"{root}/to/#"]),
        Login(REGISTRAR, own, [join_topic(community, None)], [pulse, report]),
        Login(DOCTOR, own, [report]),
    ]
    for member, seat in roster.seats.items():
        if invitation := seat.open_invitation(now):
            found.append(
                Login(
                    username(INVITED, member), invitation.password_hash, [], [join_topic(community, member)]
                )
            )
        if seat.node:
            # Without wildcards, so that nobody can fill the broker with retained messages on made-up topics.
            me = topics.level(member)
            writes = [f"{root}/from/{me}/{kind}" for kind in _kinds(FromMember)] + [
                f"{root}/peer/{topics.level(partner)}/{me}/{kind}"
                for partner in partners[member]
                for kind in _kinds(ToPeer)
            ]
            reads, secret = topics.subscriptions(community, member), seat.node.password_hash
            found += [
                Login(username(MEMBER, member), secret, reads, [] if now < seat.muted_until else writes),
                Login(username(DOCTOR, member), secret, [charter_topic(community), pulse]),
            ]
    return found


def _kinds(family: type[Message]) -> list[str]:
    return [message.kind for message in family.__subclasses__()]


def member_address(membership: Membership, role: str, signer: Signer, url: str | None = None) -> Address:
    address = Address.parse(url) if url else Address(membership.host, membership.port)
    name = username(role, membership.member)
    return replace(address, username=name, password=password(signer), tls=_trusting(membership.authority))


def operator_address(folder: CommunityFolder, file: OperatorFile, role: str, signer: Signer) -> Address:
    try:
        tls = _trusting(folder.authority.read_text())
    except (OSError, ValueError, TypeError):
        remedy = "Restore it from a backup."
        raise InputError(
            "the certificate is missing or damaged", file=folder.authority, remedy=remedy
        ) from None
    return Address(file.broker.local_host, file.broker.port, role, password(signer), tls)


def _trusting(authority: str) -> ssl.SSLContext:
    """The community's own authority and no other, as strictly on every Python as on 3.13."""
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.load_verify_locations(cadata=authority)
    context.verify_flags |= ssl.VERIFY_X509_STRICT
    return context
