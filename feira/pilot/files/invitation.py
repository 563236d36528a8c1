"""An invitation: one line of text that a member gives to `feira join`. It is a secret, and works once."""

import json
import re
import ssl
import zlib
from base64 import b32decode, b32encode
from pathlib import Path
from typing import Literal

from pydantic import Field, field_validator

from feira.files.text import decode, read_bytes
from feira.pilot.files.operator import Host, Port
from feira.pilot.files.roster import Rehearsal
from protocol.errors import InputError
from protocol.model import Model, Name
from protocol.signing import PublicKey

PREFIX = "feira1-"
MAX_BYTES = 10**6
_REMEDY = f"Give the whole text that feira enroll printed, from {PREFIX} on, or a file that holds it."


class Membership(Model):
    """What a node knows of its community before it has heard from it. Kept as membership.json."""

    format: Literal[1] = 1
    community: Name
    member: Name
    coordinator_key: PublicKey
    host: Host
    port: Port
    authority: str = Field(max_length=10_000)
    rehearsal: Rehearsal | None = None

    @field_validator("authority")
    @classmethod
    def _certificate(cls, text: str) -> str:
        try:
            ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT).load_verify_locations(cadata=text)
        except (ssl.SSLError, TypeError):
            raise ValueError("not a certificate") from None
        return text


class Invitation(Model):
    membership: Membership
    seed: str = Field(pattern=r"^[0-9a-f]{64}$", repr=False)  # Of a key that signs only the request to join.
    expires: int = Field(ge=0, lt=2**34)

    def code(self) -> str:
        # Letters and digits survive chat programs and shells, and zlib's checksum shows what did not.
        packed = zlib.compress(self.model_dump_json(exclude_none=True).encode(), 9)
        return PREFIX + b32encode(packed).decode().rstrip("=").lower()


def read_invitation(given: str) -> Invitation:
    """From the code itself or a file with it. Mail programs may have wrapped or quoted its lines."""
    path = None if len(given) > 255 or (PREFIX in given and not Path(given).is_file()) else Path(given)
    text = decode(read_bytes(path, MAX_BYTES), path, remedy=_REMEDY) if path else given
    codes = re.findall(rf"{PREFIX}([a-z2-7]+)", re.sub(r"[\s>]", "", text.lower()))
    if not codes:
        raise InputError("this is not an invitation", file=path, remedy=_REMEDY)
    try:
        unpacker, letters = zlib.decompressobj(), max(codes, key=len).upper()
        # Whatever follows the code, such as a greeting, lies beyond the end of the compressed stream.
        data = unpacker.decompress(b32decode(letters + "A" * (-len(letters) % 8)), MAX_BYTES)
        if not unpacker.eof:
            raise ValueError("cut short")
        return Invitation.model_validate(json.loads(data))
    except (ValueError, zlib.error, RecursionError):
        raise InputError("the invitation is incomplete or altered", file=path, remedy=_REMEDY) from None
