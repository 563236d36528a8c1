"""The keys of a table whose charger calls the node over OCPP."""

from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import Field, IPvAnyAddress, SecretStr, field_validator, model_validator

from node.hardware.wiring.settings import Table


class ChargerSettings(Table):
    id: str = Field(pattern=r"^[A-Za-z0-9._*=+|@-]{1,48}$")
    password: SecretStr
    cards: Literal["any"] | Annotated[tuple[str, ...], Field(min_length=1)] = Field(repr=False)
    phases: int = Field(ge=1, le=3, strict=True)
    volts: float = Field(230.0, ge=100, le=277)
    connector: int = Field(1, ge=1, strict=True)
    listen: IPvAnyAddress = Field("127.0.0.1", validate_default=True)
    port: int = Field(9000, ge=1, le=65535, strict=True)
    cert_file: Path | None = None
    key_file: Path | None = None

    @field_validator("password")
    @classmethod
    def _long_enough(cls, password: SecretStr) -> SecretStr:
        if len(password.get_secret_value()) < 16:
            raise ValueError("the password needs 16 characters or more")
        return password

    @model_validator(mode="after")
    def _tls(self) -> Self:
        files = [file for file in (self.cert_file, self.key_file) if file]
        if len(files) == 1 or not all(file.is_absolute() for file in files):
            raise ValueError("for TLS, give the whole paths of both `cert_file` and `key_file`")
        return self

    @property
    def url(self) -> str:
        host = f"[{self.listen}]" if self.listen.version == 6 else self.listen
        return f"{'wss' if self.cert_file else 'ws'}://{host}:{self.port}/{self.id}"

    def admits(self, card: str) -> bool:
        """OCPP compares a card's id without regard to case."""
        return self.cards == "any" or card.casefold() in {each.casefold() for each in self.cards}
