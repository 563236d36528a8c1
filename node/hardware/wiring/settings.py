"""The tables that say how the home's own MQTT broker and its Home Assistant are reached."""

from typing import Annotated
from urllib.parse import urlsplit

from pydantic import AfterValidator, BaseModel, ConfigDict, SecretStr, field_validator


class Table(BaseModel):
    """A table of the node's file. Errors leave the input out, since it may hold a password."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, hide_input_in_errors=True)


def _one_topic(topic: str) -> str:
    if not topic or len(topic) > 500 or not topic.isprintable() or topic != topic.strip():
        raise ValueError("a topic is 1 to 500 printable characters, with no space at either end")
    if "+" in topic or "#" in topic:
        raise ValueError("name one topic, without the wildcards + and #")
    return topic


Topic = Annotated[str, AfterValidator(_one_topic)]


def names_its_kind(table: object) -> object:
    """Says in plain words what pydantic would call a missing discriminator."""
    if isinstance(table, dict) and "kind" not in table:
        raise ValueError('the table needs a `kind`, such as kind = "mqtt"')
    return table


def checked_url(url: str, schemes: tuple[str, ...], example: str) -> str:
    try:
        parts = urlsplit(url)
        usable = parts.scheme in schemes and parts.hostname and parts.port != 0
        (parts.hostname or "").encode("idna")
    except ValueError:
        usable = False
    if not usable or not url.isprintable() or " " in url:
        raise ValueError(f"write the address like {example}")
    if "@" in parts.netloc:
        raise ValueError("keep the login out of the address, which appears in logs; it has keys of its own")
    return url.rstrip("/")


class HomeBrokerSettings(Table):
    """`[home_broker]`: where the home's devices publish. It is usually not the community's broker."""

    url: str
    username: str | None = None
    password: SecretStr | None = None
    ca_file: str | None = None

    @field_validator("url")
    @classmethod
    def _url(cls, url: str) -> str:
        return checked_url(url, ("mqtt", "mqtts"), "mqtt://192.168.1.10:1883")


class HomeAssistantSettings(Table):
    """`[home_assistant]`: its REST API."""

    url: str
    token: SecretStr
    ca_file: str | None = None

    @field_validator("url")
    @classmethod
    def _url(cls, url: str) -> str:
        return checked_url(url, ("http", "https"), "http://homeassistant.local:8123").removesuffix("/api")

    @field_validator("token")
    @classmethod
    def _token(cls, token: SecretStr) -> SecretStr:
        text = token.get_secret_value().strip()
        if not text or not text.isascii() or not text.isprintable():
            raise ValueError("paste a long-lived access token from your Home Assistant profile, on one line")
        return SecretStr(text)
