"""Small JSON files that feira writes for itself. Each has a `format`, and only its owner can read it."""

import json
from pathlib import Path
from typing import TypeVar

from pydantic import BaseModel

from feira.files.output import write_text
from feira.files.text import read_bytes
from protocol.errors import InputError

MAX_BYTES = 20 * 10**6

Stored = TypeVar("Stored", bound=BaseModel)


def write_stored(path: Path, value: BaseModel) -> None:
    write_text(path, value.model_dump_json(indent=2, by_alias=True) + "\n", mode=0o600)


def read_stored(path: Path, model: type[Stored]) -> Stored:
    data = read_bytes(path, MAX_BYTES)
    try:
        content = json.loads(data)
        if content["format"] <= model.model_fields["format"].default:
            return model.model_validate(content)
    except (ValueError, KeyError, TypeError, RecursionError):
        raise InputError("the file is damaged", file=path, remedy="Restore it from a backup.") from None
    raise InputError("the file was written by a newer feira", file=path, remedy="Upgrade feira.")
