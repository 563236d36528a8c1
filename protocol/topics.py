"""Topics: feira/1/COMMUNITY/ROUTE/KIND. Names are percent-encoded, so none can act as a level or wildcard."""

from functools import lru_cache
from urllib.parse import quote, unquote

from protocol.errors import Dropped
from protocol.messages import KINDS, FromMember, Message, ToAll, ToMember, ToPeer

# For each route: the messages that may travel on it, its levels, and the level that names the sender.
_ROUTES: dict[str, tuple[type[Message], int, int | None]] = {
    "all": (ToAll, 1, None),
    "to": (ToMember, 2, None),
    "from": (FromMember, 2, 1),
    "peer": (ToPeer, 3, 2),
}


@lru_cache(maxsize=100_000)
def level(name: str) -> str:
    return quote(name, safe="")


def root(community: str) -> str:
    return f"feira/1/{level(community)}"


def topic_of(community: str, message: Message) -> str:
    return "/".join([root(community), *map(level, message.route), message.kind])


def subscriptions(community: str, member: str | None) -> list[str]:
    """What a member listens to; the coordinator is `None`."""
    base = root(community)
    if member is None:
        return [f"{base}/from/#"]
    return [f"{base}/all/#", f"{base}/to/{level(member)}/#", f"{base}/peer/{level(member)}/#"]


def parse(community: str, topic: str) -> tuple[type[Message], str | None]:
    """The kind of message on a topic, and the member who must have signed it, or `None`: the coordinator."""
    *route, kind = topic.removeprefix(root(community) + "/").split("/")
    if route and route[0] in _ROUTES and kind in KINDS:
        family, levels, sender = _ROUTES[route[0]]
        if issubclass(KINDS[kind], family) and len(route) == levels:
            return KINDS[kind], None if sender is None else unquote(route[sender])
    raise Dropped("unknown topic")


def sender_of(community: str, topic: str) -> str | None:
    """The member in whose name a topic stands, whatever its kind."""
    route = topic.removeprefix(root(community) + "/").split("/")
    sender = _ROUTES[route[0]][2] if route[0] in _ROUTES else None
    return unquote(route[sender]) if sender is not None and sender < len(route) else None
