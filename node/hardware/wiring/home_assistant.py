"""Home Assistant's REST API: read an entity, tell whether it is frozen, run a script."""

from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager
from dataclasses import dataclass
from datetime import datetime
from email.utils import parsedate_to_datetime
from typing import TYPE_CHECKING, Annotated, Any

from pydantic import BeforeValidator, field_validator

from node.hardware.wiring.faults import DeviceError
from node.hardware.wiring.plug import is_plugged
from node.hardware.wiring.settings import HomeAssistantSettings, Table
from node.hardware.wiring.tls import trust_for
from node.hardware.wiring.units import UNITS, Dimension, number, scale, zero

if TYPE_CHECKING:
    import httpx

TIMEOUT_SECONDS = 5.0
# A script answers once the inverter has taken every write, and some take many seconds over each.
SCRIPT_SECONDS = 60.0
REPORTED_SCRIPT = "feira_reported"
# Many integrations report only changes, so a power that rests near zero says nothing by being silent.
RESTING_KW = 0.05

# Home Assistant counts a refused template as a failed login, and can ban for those. So a token that is no
# administrator's is tried once in a process, however often the connection is made again.
_refused_templates: set[HomeAssistantSettings] = set()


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
    """Its times are by Home Assistant's own clock, in seconds since 1970."""

    text: str
    unit: object
    written_at: float
    read_at: float
    timestamp: object = None  # The moment that a helper for a date and time stands for.


@dataclass(frozen=True)
class Figure:
    """What an entity adds to a quantity: kW, kWh, a fraction or °C."""

    entity: str
    value: float
    state: State


def total(figures: Sequence[Figure]) -> float:
    return sum(figure.value for figure in figures)


class HomeAssistant:
    def __init__(self, client: "httpx.AsyncClient", settings: HomeAssistantSettings) -> None:
        self._client, self._settings, self._url = client, settings, settings.url
        self._reported_at: dict[str, float] = {}

    async def state(self, entity: str) -> State | None:
        """None if there is no such entity."""
        response = await self._request("GET", f"/api/states/{entity}")
        if response.status_code == 404:
            return None
        try:
            body = response.raise_for_status().json()
            written = max(
                datetime.fromisoformat(body[k]) for k in ("last_updated", "last_reported") if k in body
            )
            read = parsedate_to_datetime(response.headers["date"])
            unit, moment = map(body["attributes"].get, ("unit_of_measurement", "timestamp"))
            return State(body["state"], unit, written.timestamp(), read.timestamp(), moment)
        except Exception:
            raise DeviceError(
                f"{self._url} did not answer as Home Assistant does (status {response.status_code})",
                "Check `url` in [home_assistant].",
            ) from None

    async def plugged(self, entity: Entity) -> bool:
        state = await self._existing(entity.entity)
        try:
            return is_plugged(state.text) != entity.invert
        except ValueError as error:
            raise DeviceError(
                f"{entity.entity}: {error}",
                "Check the charger's integration, or name a binary sensor that is on with a car plugged in.",
            ) from None

    async def _existing(self, entity: str) -> State:
        if (state := await self.state(entity)) is None:
            raise DeviceError(
                f"Home Assistant has no entity {entity}",
                "Look its id up under Settings > Devices & services > Entities.",
            )
        return state

    async def figures(self, entities: tuple[Entity, ...], dimension: Dimension) -> list[Figure]:
        figures = []
        for each in entities:
            state = await self._existing(each.entity)
            try:
                value = number(state.text)
            except ValueError:
                raise DeviceError(
                    f"{each.entity} is {state.text!r:.40}",
                    "Check the device's integration in Home Assistant.",
                ) from None
            try:
                unit = state.unit or each.unit
                value = (value - zero(unit)) * scale(unit, dimension)
            except ValueError as error:
                raise DeviceError(
                    f"{each.entity}: {error}",
                    "Choose another entity or, if it has no unit, state one: "
                    f'{{ entity = "{each.entity}", unit = "{next(iter(UNITS[dimension]))}" }}.',
                ) from None
            figures.append(Figure(each.entity, -value if each.invert else value, state))
        return figures

    async def check_alive(self, figures: Sequence[Figure], seconds: float) -> None:
        """Raises unless one of them was reported within `seconds`. An integration that hangs leaves its
        last state standing."""

        def silence(figure: Figure) -> float:
            state = figure.state
            return state.read_at - max(state.written_at, self._reported_at.get(figure.entity, 0.0))

        for figure in sorted(figures, key=silence):
            if silence(figure) > seconds:
                self._reported_at[figure.entity] = await self._last_reported(figure.entity)
            if silence(figure) <= seconds:
                return
        newest = min(figures, key=silence)
        remedy = "Reload its integration, or raise `stale_seconds` if it is that slow."
        if not self._reported_at[newest.entity]:
            remedy += " If it is only steady, install the current deploy/home-assistant/feira.yaml."
        raise DeviceError(f"{newest.entity} has not been reported for {silence(newest):.0f} s", remedy)

    async def check_power_alive(self, figures: Sequence[Figure], seconds: float, *, may_rest: bool) -> None:
        """Each entity that shows a flow must vouch for itself: a live one beside it proves nothing."""
        flowing = [figure for figure in figures if abs(figure.value) >= RESTING_KW]
        for figure in flowing:
            await self.check_alive([figure], seconds)
        if not flowing and not may_rest:
            await self.check_alive(figures, seconds)

    async def _last_reported(self, entity: str) -> float:
        """0 if it cannot be learnt. The API serves a state from a cache that only a change renews."""
        if await self.has_script(REPORTED_SCRIPT):
            said = (await self.run_script(REPORTED_SCRIPT, {"entity": entity})).get("at")
        elif self._settings in _refused_templates:
            return 0.0
        else:
            template = f"{{{{ states['{entity}'].last_reported.timestamp() }}}}"
            response = await self._exchange("POST", "/api/template", {"template": template})
            if response.status_code in (401, 403):
                _refused_templates.add(self._settings)
            said = response.text if response.status_code == 200 else None
        try:
            return number(said)
        except ValueError:
            return 0.0

    async def has_script(self, name: str) -> bool:
        state = await self.state(f"script.{name}")
        return state is not None and state.text in ("on", "off")

    async def run_script(self, name: str, variables: dict[str, Any]) -> dict[str, Any]:
        """The script's answer once it has ended, or an empty one if it gives none."""
        path = f"/api/services/script/{name}?return_response"
        response = await self._request("POST", path, variables, SCRIPT_SECONDS)
        if response.status_code != 200:
            raise DeviceError(
                f"Home Assistant did not run script.{name} (status {response.status_code})",
                "Install deploy/home-assistant/feira.yaml, and read the script's trace in Home Assistant.",
            )
        try:
            return dict(response.json()["service_response"])
        except (ValueError, TypeError, KeyError):  # Older versions give only a list of changed states.
            return {}

    async def _request(
        self, method: str, path: str, body: object = None, seconds: float = TIMEOUT_SECONDS
    ) -> "httpx.Response":
        response = await self._exchange(method, path, body, seconds)
        if response.status_code in (401, 403):
            raise DeviceError(
                "Home Assistant refused the token",
                "Set `token` in [home_assistant] to a long-lived access token (Profile > Security).",
            )
        return response

    async def _exchange(
        self, method: str, path: str, body: object, seconds: float = TIMEOUT_SECONDS
    ) -> "httpx.Response":
        import httpx

        timeout = httpx.Timeout(TIMEOUT_SECONDS, read=seconds)
        try:
            return await self._client.request(method, self._url + path, json=body, timeout=timeout)
        except httpx.ReadTimeout:
            raise DeviceError(
                f"Home Assistant did not answer {path.partition('?')[0]} within {seconds:.0f} s",
                "Look in its log for an integration that hangs.",
            ) from None
        except httpx.HTTPError as error:
            raise DeviceError(
                f"cannot reach Home Assistant at {self._url} ({str(error) or type(error).__name__})",
                "Check that it is running, and `url` and `ca_file` in [home_assistant].",
            ) from None


@asynccontextmanager
async def connect(settings: HomeAssistantSettings | None) -> AsyncIterator[HomeAssistant]:
    import httpx

    assert settings is not None, "the settings are refused without [home_assistant]"
    tls = trust_for(settings.url, settings.ca_file, "Check `ca_file` in [home_assistant].")
    headers = {"Authorization": f"Bearer {settings.token.get_secret_value()}"}
    # A proxy from the environment is never the way into one's own house, and would see the token.
    async with httpx.AsyncClient(headers=headers, verify=tls, trust_env=False) as client:
        yield HomeAssistant(client, settings)
