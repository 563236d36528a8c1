"""Home Assistant's REST API: read an entity, run a script."""

import ssl
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from dataclasses import dataclass
from datetime import datetime
from email.utils import parsedate_to_datetime
from typing import TYPE_CHECKING, Annotated, Any

from pydantic import BeforeValidator, field_validator

from node.hardware.wiring.faults import DeviceError
from node.hardware.wiring.settings import HomeAssistantSettings, Table
from node.hardware.wiring.units import UNITS, Dimension, number, scale

if TYPE_CHECKING:
    import httpx

TIMEOUT_SECONDS = 5.0


class Entity(Table):
    """`"sensor.grid_power"`, or in full `{ entity = "sensor.grid_power", unit = "W", invert = true }`."""

    entity: str
    unit: str | None = None  # Only for an entity that states none.
    invert: bool = False

    @field_validator("entity")
    @classmethod
    def _entity(cls, entity: str) -> str:
        parts = entity.split(".")
        if len(parts) != 2 or not all(part.isascii() and part.replace("_", "").isalnum() for part in parts):
            raise ValueError("give the entity's id, like sensor.grid_power, not its name")
        return entity


def _as_list(value: object) -> object:
    items = value if isinstance(value, list | tuple) else [value]
    return [{"entity": item} if isinstance(item, str) else item for item in items]


Entities = Annotated[tuple[Entity, ...], BeforeValidator(_as_list)]  # Several are added up.


def check_entities(name: str, entities: tuple[Entity, ...], dimension: Dimension) -> None:
    if len({each.entity for each in entities}) < len(entities):
        raise ValueError(f"`{name}` names the same entity twice")
    for each in entities:
        if each.unit is not None:
            scale(each.unit, dimension)


@dataclass(frozen=True)
class State:
    text: str
    unit: object
    age_seconds: float  # Since it was last written, by Home Assistant's own clock.


class HomeAssistant:
    def __init__(self, client: "httpx.AsyncClient", url: str) -> None:
        self._client, self._url = client, url

    async def state(self, entity: str) -> State | None:
        """None if there is no such entity."""
        response = await self._request("GET", f"/api/states/{entity}")
        if response.status_code == 404:
            return None
        try:
            body = response.raise_for_status().json()
            # `last_reported` would be the right one, but older versions lack it and the API serves it stale.
            written = max(
                datetime.fromisoformat(body[k]) for k in ("last_updated", "last_reported") if k in body
            )
            age = parsedate_to_datetime(response.headers["date"]) - written
            return State(body["state"], body["attributes"].get("unit_of_measurement"), age.total_seconds())
        except Exception:
            raise DeviceError(
                f"{self._url} did not answer as Home Assistant does (status {response.status_code})",
                "Check `url` in [home_assistant].",
            ) from None

    async def total(self, entities: tuple[Entity, ...], dimension: Dimension) -> tuple[float, float]:
        """Their sum in kW, kWh or as a fraction, and the age of the newest."""
        total, ages = 0.0, []
        for each in entities:
            state = await self.state(each.entity)
            if state is None:
                raise DeviceError(
                    f"Home Assistant has no entity {each.entity}",
                    "Look its id up under Settings > Devices & services > Entities.",
                )
            try:
                value = number(state.text)
            except ValueError:
                raise DeviceError(
                    f"{each.entity} is {state.text!r:.40}",
                    "Check the device's integration in Home Assistant.",
                ) from None
            try:
                value *= scale(state.unit or each.unit, dimension)
            except ValueError as error:
                raise DeviceError(
                    f"{each.entity}: {error}",
                    "Choose another entity or, if it has no unit, state one: "
                    f'{{ entity = "{each.entity}", unit = "{next(iter(UNITS[dimension]))}" }}.',
                ) from None
            total += -value if each.invert else value
            ages.append(state.age_seconds)
        return total, min(ages)

    async def run_script(self, name: str, variables: dict[str, Any]) -> None:
        """Returns when the script has ended."""
        response = await self._request("POST", f"/api/services/script/{name}", variables)
        if response.status_code != 200:
            raise DeviceError(
                f"Home Assistant did not run script.{name} (status {response.status_code})",
                "Install deploy/home-assistant/feira.yaml, and read the script's trace in Home Assistant.",
            )

    async def _request(self, method: str, path: str, body: object = None) -> "httpx.Response":
        import httpx

        try:
            response = await self._client.request(method, self._url + path, json=body)
        except httpx.HTTPError as error:
            raise DeviceError(
                f"cannot reach Home Assistant at {self._url} ({str(error) or type(error).__name__})",
                "Check that it is running, and `url` and `ca_file` in [home_assistant].",
            ) from None
        if response.status_code in (401, 403):
            raise DeviceError(
                "Home Assistant refused the token",
                "Set `token` in [home_assistant] to a long-lived access token (Profile > Security).",
            )
        return response


@asynccontextmanager
async def connect(settings: HomeAssistantSettings | None) -> AsyncIterator[HomeAssistant]:
    import httpx

    assert settings is not None, "the settings are refused without [home_assistant]"
    try:
        # Loading the system's authorities costs memory, which plain HTTP can do without.
        secure = settings.url.lower().startswith("https:")
        tls = (
            ssl.create_default_context(cafile=settings.ca_file)
            if secure
            else ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        )
    except OSError as error:
        raise DeviceError(
            f"cannot read {settings.ca_file} ({error.strerror})", "Check `ca_file` in [home_assistant]."
        ) from None
    headers = {"Authorization": f"Bearer {settings.token.get_secret_value()}"}
    # A proxy from the environment is never the way into one's own house, and would see the token.
    async with httpx.AsyncClient(
        headers=headers, verify=tls, timeout=TIMEOUT_SECONDS, trust_env=False
    ) as client:
        yield HomeAssistant(client, settings.url)
