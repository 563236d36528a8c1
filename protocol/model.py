"""The base of every setting and message, and the field types that they share."""

import unicodedata
from typing import Annotated

import numpy as np
from numpy.typing import NDArray
from pydantic import AfterValidator, BaseModel, ConfigDict, Field

Vector = NDArray[np.float64]

# Generous for any currency and any plant, and small enough that price times energy fits the ledger.
MAX_PRICE = 1e6
MAX_KW = 1e6


class Model(BaseModel):
    """Immutable and finite. An unknown key is an error."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, populate_by_name=True)


def _printable(name: str) -> str:
    if name != name.strip() or any(unicodedata.category(letter)[0] == "C" for letter in name):
        raise ValueError("a name may hold no control characters, and no spaces at its ends")
    return name


Name = Annotated[str, Field(min_length=1, max_length=100), AfterValidator(_printable)]
Price = Annotated[float, Field(ge=-MAX_PRICE, le=MAX_PRICE, strict=True)]
Charge = Annotated[float, Field(ge=0, le=MAX_PRICE, strict=True)]
Size = Annotated[float, Field(ge=0, le=MAX_KW, strict=True)]
PositiveSize = Annotated[float, Field(gt=0, le=MAX_KW, strict=True)]
