"""evcc's REST API: the site's state, its battery's mode, and a loadpoint's plan. None needs evcc's password.

The state has changed shape three times, and all shapes are read: it lost a wrapper named `result`,
`gridPower` became `grid.power`, and `batteryPower` became `battery.power`.
"""

import json
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from datetime import UTC, datetime
from typing import Any, Literal, NamedTuple

from broker.clock import Clock
from node.hardware.wiring import http
from node.hardware.wiring.faults import DeviceError
from node.hardware.wiring.signals import find
from node.hardware.wiring.units import number

MOST_BYTES = 2_000_000  # The state holds days of prices and forecasts.
MODE_SECONDS = 60.0  # evcc forgets a mode that is not repeated within this time.
URL_REMEDY = "Set `url` to the address of evcc's own page, like http://192.168.1.10:7070."


class Loadpoint(NamedTuple):
    at: float
    connected: bool
    power_kw: float
    charged_kwh: float
    mode: object
    limit_kwh: float  # 0 for none, as is the plan's.
    plan_kwh: float
    plans_by_charge: bool  # Plans and limits are then in percent, and belong to the vehicle.


class Plan(NamedTuple):
    """The plan that evcc would follow."""

    by: float | None
    energy_kwh: float
    power_kw: float


class Site:
    """One state, in kW and kWh and with feira's signs. Asking for what evcc lacks raises `DeviceError`."""

    def __init__(self, state: dict[str, Any], at: float) -> None:
        self._state, self.at = state, at

    @property
    def grid_kw(self) -> float:
        # Without such a meter, evcc publishes a guess under the same key. Likewise for solar.
        if self._state.get("gridConfigured") is False:
            raise _lacks("grid meter")
        return self._needed("grid meter", "grid.power", "gridPower") / 1000

    @property
    def grid_registers_kwh(self) -> dict[str, float]:
        found = {
            "import": self._first("grid.energy", "gridEnergy"),
            "export": self._first("grid.returnEnergy"),
        }
        return {name: kwh for name, kwh in found.items() if kwh}  # A failed read may show as zero.

    @property
    def solar_kw(self) -> float:
        if "pv" in self._state and not self._state["pv"]:
            raise _lacks("solar meter")
        return max(self._needed("solar meter", "pvPower"), 0.0) / 1000

    @property
    def battery_kw(self) -> float:
        """evcc counts discharging as positive."""
        return 0.0 - self._needed("battery", "battery.power", "batteryPower") / 1000

    @property
    def battery_charge(self) -> float:
        # Of a battery that it cannot read, evcc keeps the last charge in the total, and takes its power as 0.
        if any(each.get("soc") is None for each in self._batteries()):
            raise _lacks("battery's charge")
        return self._needed("battery's charge", "battery.soc", "batterySoc") / 100

    @property
    def battery_is_controllable(self) -> bool:
        flags = [each.get("controllable") for each in self._batteries()]
        return not flags or any(flag is not False for flag in flags)

    def loadpoint(self, position: int) -> Loadpoint:
        """Counted from 1, as in evcc's routes."""
        path = f"loadpoints.{position - 1}"
        point = next(iter(find(self._state, path)), None)
        if not isinstance(point, dict) or not isinstance(point.get("connected"), bool):
            raise DeviceError(
                f"evcc has no reading of a loadpoint {position}",
                "Count `loadpoint` from 1, in the order of evcc's page. If it is there, read evcc's log.",
            )
        charged_wh, limit_kwh, plan_kwh, charge = (
            self._first(f"{path}.{key}") or 0.0
            for key in ("chargedEnergy", "limitEnergy", "planEnergy", "vehicleSoc")
        )
        vehicles = self._state.get("vehicles")
        vehicle = vehicles.get(str(point.get("vehicleName"))) if isinstance(vehicles, dict) else None
        return Loadpoint(
            self.at,
            point["connected"],
            self._needed("charger's power", f"{path}.chargePower") / 1000,
            charged_wh / 1000,
            point.get("mode"),
            limit_kwh,
            plan_kwh,
            charge > 0 and any(find(vehicle, "capacity")),
        )

    def measured(self, *parts: str) -> list[Any]:
        """All that was measured of "grid", "pv" or "battery", to tell whether any of it still changes."""
        return [value for key, value in sorted(self._state.items()) if key.startswith(parts)]

    def _batteries(self) -> list[dict[str, Any]]:
        path = "battery.devices" if isinstance(self._state.get("battery"), dict) else "battery"
        return [each for each in find(self._state, path) if isinstance(each, dict)]

    def _first(self, *paths: str) -> float | None:
        for path in paths:
            for value in find(self._state, path):
                if value is not None:
                    try:
                        return number(value)
                    except ValueError as error:
                        raise DeviceError(f"evcc's `{path}`: {error}", "Read evcc's log.") from None
        return None

    def _needed(self, what: str, *paths: str) -> float:
        if (value := self._first(*paths)) is None:
            raise _lacks(what)
        return value


def _lacks(what: str) -> DeviceError:
    return DeviceError(
        f"evcc has no reading of a {what}", "Add the device to evcc's site. If it is there, read evcc's log."
    )


class Evcc:
    def __init__(self, client: http.Client, endpoint: http.Endpoint) -> None:
        self._client, self._origin = client, endpoint.origin
        # A browser shows evcc's page with a fragment, which is then pasted along.
        page = endpoint.url.partition("#")[0].rstrip("/")
        self._api = page.removesuffix("/api/state").removesuffix("/api") + "/api"

    async def site(self, clock: Clock, stale_seconds: float) -> Site:
        now = clock.now()  # A slow answer may be as old as the question.
        answer = await self._client.ask("GET", f"{self._api}/state")
        state = _document(answer)
        if answer.status != 200 or not isinstance(state, dict):
            raise DeviceError(
                f"{self._origin} did not answer as evcc does (status {answer.status})", URL_REMEDY
            )
        return Site(state, answer.measured_at(now, stale_seconds))

    async def set_battery_mode(self, mode: Literal["hold", "charge"]) -> None:
        await self._write("POST", f"batterymode/{mode}")

    async def release_battery(self) -> None:
        """Not the mode `normal`, which overrides evcc's own rules, such as holding for a car."""
        await self._write("DELETE", "batterymode")

    async def plan(self, loadpoint: int) -> Plan:
        answer = await self._client.ask("GET", f"{self._api}/loadpoints/{loadpoint}/plan")
        try:
            said = _document(answer)
            power_kw, hours = number(said["power"]) / 1000, number(said["duration"]) / 3600
            by = datetime.fromisoformat(said["planTime"]).timestamp() if hours > 0 else None
            if power_kw > 0:
                return Plan(by, power_kw * hours, power_kw)
        except (TypeError, KeyError, ValueError):
            pass
        raise DeviceError(
            f"evcc does not show the plan of loadpoint {loadpoint} (status {answer.status})",
            "Update evcc, and read its log.",
        )

    async def set_plan(self, loadpoint: int, kwh: float, by: float) -> None:
        moment = f"{datetime.fromtimestamp(by, UTC):%Y-%m-%dT%H:%M:%SZ}"
        await self._write("POST", f"loadpoints/{loadpoint}/plan/energy/{kwh:.3f}/{moment}")

    async def delete_plan(self, loadpoint: int) -> None:
        await self._write("DELETE", f"loadpoints/{loadpoint}/plan/energy")

    async def set_limit(self, loadpoint: int, kwh: float) -> None:
        await self._write("POST", f"loadpoints/{loadpoint}/limitenergy/{kwh:g}")

    async def _write(self, method: str, path: str) -> None:
        answer = await self._client.ask(method, f"{self._api}/{path}")
        if not 200 <= answer.status < 300:
            said = "".join(f": {text!r:.100}" for text in find(_document(answer), "error")[:1])
            raise DeviceError(
                f"evcc refused {method} /api/{path} (status {answer.status}{said})",
                "Update evcc, check that it can control this device, and read its log.",
            )


def _document(answer: http.Answer) -> Any:
    try:
        document = json.loads(answer.body)
    except (ValueError, RecursionError):
        return None
    return document.get("result", document) if isinstance(document, dict) else document


@asynccontextmanager
async def connect(endpoint: http.Endpoint) -> AsyncIterator[Evcc]:
    async with http.connect(endpoint, MOST_BYTES) as client:
        yield Evcc(client, endpoint)
