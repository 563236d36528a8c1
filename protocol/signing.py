"""Ed25519 keys and signatures, written as base64."""

from base64 import b64decode, b64encode
from functools import lru_cache
from typing import Annotated, Self

from nacl.exceptions import CryptoError
from nacl.signing import SigningKey, VerifyKey
from pydantic import Field

PublicKey = Annotated[str, Field(pattern=r"^[A-Za-z0-9+/]{43}=$")]
Signature = Annotated[str, Field(pattern=r"^[A-Za-z0-9+/]{86}==$")]
SIGNATURE_LENGTH = 88


class Signer:
    """A private key."""

    def __init__(self, seed: bytes) -> None:
        self.seed = seed
        self._key = SigningKey(seed)
        self.public_key = b64encode(bytes(self._key.verify_key)).decode()

    @classmethod
    def generate(cls) -> Self:
        return cls(bytes(SigningKey.generate()))

    def sign(self, text: bytes) -> str:
        return b64encode(self._key.sign(text).signature).decode()


def statement(purpose: str, *fields: str | int) -> bytes:
    """The bytes to sign. The purpose comes first, so that no signature serves as another kind."""
    return "\n".join([f"feira/1 {purpose}", *map(str, fields)]).encode()


def verifies(public_key: str, text: bytes, signature: str | bytes) -> bool:
    try:
        _verify_key(public_key).verify(text, b64decode(signature, validate=True))
    except (CryptoError, ValueError, TypeError):
        return False
    return True


@lru_cache(maxsize=20_000)
def _verify_key(public_key: str) -> VerifyKey:
    return VerifyKey(b64decode(public_key, validate=True))
