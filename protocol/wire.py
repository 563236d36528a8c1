"""Messages as bytes: a signature, a space, and JSON. The signature covers the topic as well."""

from pydantic import ValidationError

from protocol import topics
from protocol.charter import Charter
from protocol.errors import Dropped
from protocol.messages import MAX_TRADES, Announcement, Call, Filing, Message, Orders, OwnTerms, Quote
from protocol.signing import SIGNATURE_LENGTH, Signer, statement, verifies

MAX_CHARTER_BYTES = 16_000_000


def seal(topic: str, message: Message, signer: Signer) -> bytes:
    body = message.model_dump_json(by_alias=True).encode()
    return signer.sign(statement("message", topic, "") + body).encode() + b" " + body


def unseal(charter: Charter, topic: str, payload: bytes) -> Message:
    """The message, if its rightful sender signed it for this topic. The cheap checks come first.

    Whether it is stale or a replay depends on what its receiver has seen, and is decided there.
    """
    kind, sender = topics.parse(charter.id, topic)
    if len(payload) > size_limit(charter, kind):
        raise Dropped("oversized")
    if sender is not None and sender not in charter.roster:
        raise Dropped("unknown sender")
    key = charter.coordinator_key if sender is None else charter.roster[sender].key
    signature, body = payload[:SIGNATURE_LENGTH], payload[SIGNATURE_LENGTH + 1 :]
    if not verifies(key, statement("message", topic, "") + body, signature):
        raise Dropped("forged")
    try:
        message = kind.model_validate_json(body)
    except ValidationError as error:
        finite = all(fault["type"] != "finite_number" for fault in error.errors())
        raise Dropped("malformed" if finite else "non-finite") from None
    if topics.topic_of(charter.id, message) != topic:
        raise Dropped("forged")
    return message


def size_limit(charter: Charter, kind: type[Message]) -> int:
    if kind in (Announcement, OwnTerms):
        return MAX_CHARTER_BYTES
    if kind is Filing:
        return 4096 + 1200 * min(len(charter.members), MAX_TRADES)
    if kind is Orders:
        return 16_384
    names = 410 * len(charter.members) if issubclass(kind, Call) else 0
    return 4096 + (200 if kind is Quote else 100) * charter.steps + names
