"""Who may open what. Tokens derive from one secret, so that nothing else needs storing."""

import base64
import hashlib
import hmac
import socket
from collections.abc import Callable
from dataclasses import dataclass

# Gives a member's current public key, or None for anyone who is not a member now.
KeyOf = Callable[[str], str | None]


@dataclass(frozen=True)
class Visitor:
    """The holder of a valid token: a member, or with `member` None the operator."""

    token: str
    member: str | None = None


def operator_token(secret: bytes) -> str:
    return _seal(secret, b"operator")


def member_token(secret: bytes, member: str, public_key: str) -> str:
    """Bound to the member's key: it stops working when they leave or the key is replaced."""
    name = _encode(member.encode())
    return f"{name}.{_seal(secret, f'member:{name}:{public_key}'.encode())}"


def base_url(host: str, port: int) -> str:
    """Where a browser finds a server that listens on `host`."""
    if host in ("", "0.0.0.0", "::"):
        host = socket.gethostname()
    return f"http://[{host}]:{port}" if ":" in host else f"http://{host}:{port}"


def operator_path(secret: bytes) -> str:
    return f"/?token={operator_token(secret)}"


def member_path(secret: bytes, member: str, public_key: str) -> str:
    return f"/member?token={member_token(secret, member, public_key)}"


def identify(token: str, secret: bytes, key_of: KeyOf) -> Visitor | None:
    name, dot, _ = token.partition(".")
    if not token.isascii():
        return None
    if not dot:
        return Visitor(token) if hmac.compare_digest(token, operator_token(secret)) else None
    try:
        member = base64.urlsafe_b64decode(name + "==").decode()
    except ValueError:
        return None
    key = key_of(member)
    if key is not None and hmac.compare_digest(token, member_token(secret, member, key)):
        return Visitor(token, member)
    return None


def _seal(secret: bytes, subject: bytes) -> str:
    if len(secret) < 16:
        raise ValueError("the dashboard's secret needs at least 16 random bytes")
    # Hexadecimal survives the chat programs that links are sent through, which eat "_" and a final "-".
    return hmac.new(secret, b"feira-dashboard-1:" + subject, hashlib.sha256).hexdigest()[:32]


def _encode(data: bytes) -> str:
    return base64.urlsafe_b64encode(data).decode().rstrip("=")
