"""Who receives the energy that members export. docs/rules.md leads from a community's situation to these."""

from typing import Literal, Self

from pydantic import Field, model_validator

from protocol.model import Charge, Model, Name

Scheme = Literal["pooled", "key", "connection"]

_ONLY_UNDER = {"rounds": "key", "step_kwh": "key", "main_meter": "connection", "peak_charge": "connection"}


class Sharing(Model):
    scheme: Scheme = "pooled"
    rounds: int = Field(1, ge=1, le=10, strict=True)
    # Each round's amounts are rounded down to this.
    step_kwh: float = Field(0.001, ge=0.001, le=1, strict=True)
    main_meter: Name | None = None  # The id under which its readings are booked.
    peak_charge: Charge = 0.0  # For each kW of the month's highest import, as a slot's mean.

    @model_validator(mode="after")
    def _of_its_scheme(self) -> Self:
        for key, scheme in _ONLY_UNDER.items():
            if self.scheme != scheme and getattr(self, key) != Sharing.model_fields[key].default:
                raise ValueError(f'{key} applies only under scheme = "{scheme}"')
        return self
