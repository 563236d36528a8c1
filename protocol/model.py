"""The base of every setting and message, and the field types that they share."""

import re
import struct
import unicodedata
from functools import lru_cache
from typing import Annotated, Any, ClassVar

import numpy as np
from numpy.typing import NDArray
from pydantic import (
    AfterValidator,
    BaseModel,
    ConfigDict,
    Field,
    SerializerFunctionWrapHandler,
    model_serializer,
)

Vector = NDArray[np.float64]

# Generous for any currency and any plant, and small enough that price times energy fits the ledger.
MAX_PRICE = 1e6
MAX_KW = 1e6


def vector(values: list[float]) -> Vector:
    """Of a message's list, and not to be changed. This takes a quarter of the time of `np.array`."""
    return np.frombuffer(struct.pack(f"{len(values)}d", *values))


class Model(BaseModel):
    """Immutable and finite. An unknown key is an error."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, populate_by_name=True)


class Grown(Model):
    """It has `later` fields, which release 0.1 would refuse. Unused, they are not written."""

    later: ClassVar[tuple[str, ...]] = ()

    @model_serializer(mode="wrap")
    def _without_what_is_unused(self, written: SerializerFunctionWrapHandler) -> Any:
        fields = type(self).model_fields
        unused = [
            n for n in self.later if getattr(self, n) == fields[n].get_default(call_default_factory=True)
        ]
        return {name: value for name, value in written(self).items() if name not in unused}


# What holds an emoji together: the joiner between two pictures, and the tags of a region's flag. The
# pictures' own blocks count whole, since an emoji may be newer than Python's tables.
_PICTURE = "\u2190-\u2bff\U0001f000-\U0001faff"
_EMOJI = re.compile(
    f"\U0001f3f4[\U000e0030-\U000e007a]+\U000e007f|[{_PICTURE}]\ufe0f?\u200d(?=[{_PICTURE}])|[\U0001f000-\U0001faff]"
)


def without_controls(text: str) -> str:
    """Less the characters that show nothing, or that steer a terminal or the direction of writing."""
    return "".join(letter for letter in text if unicodedata.category(letter)[0] != "C")


def without_emoji(text: str) -> str:
    return text if text.isascii() else _EMOJI.sub("", text)


@lru_cache(maxsize=100_000)
def _printable(name: str) -> str:
    if name != name.strip() or without_controls(rest := without_emoji(name)) != rest:
        raise ValueError("a name may hold no control characters, and no spaces at its ends")
    return name


Name = Annotated[str, Field(min_length=1, max_length=100), AfterValidator(_printable)]
Price = Annotated[float, Field(ge=-MAX_PRICE, le=MAX_PRICE, strict=True)]
Charge = Annotated[float, Field(ge=0, le=MAX_PRICE, strict=True)]
Size = Annotated[float, Field(ge=0, le=MAX_KW, strict=True)]
PositiveSize = Annotated[float, Field(gt=0, le=MAX_KW, strict=True)]
