"""Signing keys on disk: a small versioned JSON file that only its owner can read."""

import json
from base64 import b64decode, b64encode
from pathlib import Path

from feira.files.output import write_text
from protocol.errors import InputError
from protocol.signing import Signer

FORMAT = 1


def write_key(path: Path, signer: Signer) -> None:
    content = {"format": FORMAT, "algorithm": "ed25519", "seed": b64encode(signer.seed).decode()}
    write_text(path, json.dumps(content) + "\n", mode=0o600)


def read_key(path: Path) -> Signer:
    try:
        content = json.loads(path.read_bytes())
        if content["format"] == FORMAT:
            return Signer(b64decode(content["seed"], validate=True))
    except OSError as error:
        raise InputError(f"cannot read the key: {error.strerror}", file=path) from None
    except (ValueError, KeyError, TypeError):
        raise InputError("this is not a feira key file", file=path) from None
    raise InputError(f"the key has format {content['format']}", file=path, remedy="Upgrade feira.")
