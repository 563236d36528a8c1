"""A stand-in charger with a car, on a plain WebSocket or behind npm's ocpp-rpc.

ocpp-rpc brings the login, the framing and the check against the schemas. The behaviour is ours either way.
"""

import asyncio
import json
import shutil
import uuid
from base64 import b64encode
from contextlib import asynccontextmanager, suppress
from datetime import UTC, datetime
from pathlib import Path

from websockets.asyncio.client import connect
from websockets.exceptions import ConnectionClosed

from node.hardware.controls.ocpp import OcppControl
from node.hardware.wiring.context import Context
from tests.conftest import missing
from tests.node.hardware.stand_ins import until

ID, PASSWORD, CARD = "garage", "a-long-enough-password", "04A1B2C3"
FOREIGN = Path(__file__).parent / "foreign"
KEYS = {
    "SupportedFeatureProfiles": "Core,SmartCharging,RemoteTrigger",
    "ChargingScheduleAllowedChargingRateUnit": "Current",
    "MeterValuesSampledData": "Energy.Active.Import.Register",
    "MeterValueSampleInterval": "300",
    "HeartbeatInterval": "30",
    "LocalAuthorizeOffline": "true",
    "AuthorizationCacheEnabled": "true",
    "AllowOfflineTxForUnknownId": "false",
}


def table(port, **keys):
    return {"kind": "ocpp", "id": ID, "password": PASSWORD, "cards": [CARD], "phases": 3, "port": port} | keys


@asynccontextmanager
async def listening(number, clock, **keys):
    """The control's port, with what it has warned of in `warned`."""
    warned = []
    context = Context("car", clock, "UTC", lambda error: warned.append(str(error)), 60)
    async with OcppControl.model_validate(table(number, **keys)).connect(context) as port:
        port.warned = warned
        yield port


async def reading(port, **wanted):
    async with asyncio.timeout(30):
        while not (state := await port.read()) or any(getattr(state, k) != v for k, v in wanted.items()):
            await asyncio.sleep(0.01)
    return state


def dial(port, *, name=ID, login=f"{ID}:{PASSWORD}", protocol="ocpp1.6", ssl=None):
    login = login.encode() if isinstance(login, str) else login
    headers = {"Authorization": f"Basic {b64encode(login).decode()}"} if login else {}
    url = f"{'wss' if ssl else 'ws'}://127.0.0.1:{port}/ocpp/{name}"
    return connect(url, subprotocols=[protocol], additional_headers=headers, proxy=None, ssl=ssl)


def installed(package):
    if not (shutil.which("node") and (FOREIGN / "node_modules" / package).is_dir()):
        missing("npm", f"{package} is not installed: run npm ci in tests/node/hardware/ocpp/foreign")
    return FOREIGN / "node_modules" / package


class PlainLink:
    async def open(self, port):
        async with asyncio.timeout(30):
            while True:
                with suppress(ConnectionRefusedError):
                    self.socket = await dial(port)
                    return
                await asyncio.sleep(0.01)

    async def send(self, text):
        await self.socket.send(text)

    def lines(self):
        return self.socket

    async def cut(self):
        self.socket.transport.abort()


class ForeignLink:
    def __init__(self):
        installed("ocpp-rpc")

    async def open(self, port):
        command = "node", FOREIGN / "link.js", f"ws://127.0.0.1:{port}", ID, PASSWORD
        pipe = asyncio.subprocess.PIPE
        self.process = await asyncio.create_subprocess_exec(*command, stdin=pipe, stdout=pipe)

    async def send(self, text):
        self.process.stdin.write(text.encode() + b"\n")

    def lines(self):
        return self.process.stdout

    async def cut(self):
        with suppress(ProcessLookupError):
            self.process.kill()
        await self.process.wait()


def seconds(stamp):
    return datetime.fromisoformat(stamp).timestamp()


class ChargePoint:
    """It gives 16 A on three phases. `answers` replaces its answer to an action: None is silence."""

    def __init__(self, port, clock, link=None):
        self.port, self.clock, self.link = port, clock, link or PlainLink()
        self.keys, self.answers, self.profiles, self.ahead = dict(KEYS), {}, {}, 0
        self.asked, self.invalid, self.transaction, self.last_call = [], [], None, None
        self._waiting, self._tasks, self._turn = {}, [], asyncio.Lock()

    async def __aenter__(self):
        await self.connect()
        await self.call("BootNotification", chargePointVendor="Stand-in", chargePointModel="One")
        await self.tell_status()
        return self

    async def __aexit__(self, *exception):
        await self.cut()
        assert self.invalid == []

    async def connect(self):
        await self.link.open(self.port)
        self._tasks.append(asyncio.create_task(self._listen()))

    async def cut(self):
        for task in self._tasks:
            task.cancel()
        await self.link.cut()

    @property
    def amperes(self):
        now, amperes = self.clock.time + self.ahead, 16 if self.transaction else 0
        for profile in self.profiles.values():
            schedule = profile["chargingSchedule"]
            if 0 <= now - seconds(schedule["startSchedule"]) < schedule["duration"]:
                limit = schedule["chargingSchedulePeriod"][0]["limit"]
                amperes = min(amperes, limit if schedule["chargingRateUnit"] == "A" else limit / 3 / 240)
        return amperes if amperes >= 6 else 0

    def count(self, action):
        return sum(asked == action for asked, _ in self.asked)

    async def call(self, action, **payload):
        async with self._turn, asyncio.timeout(30):
            answer = self._waiting[name := str(uuid.uuid4())] = asyncio.Future()
            await self.link.send(json.dumps([2, name, action, payload]))
            return await answer

    async def plug_in(self, card=CARD):
        started = await self.call(
            "StartTransaction", connectorId=1, idTag=card, meterStart=0, **self._stamp()
        )
        self.transaction = started["transactionId"]
        await self.report()

    async def unplug(self):
        transaction, self.transaction, self.profiles = self.transaction, None, {}
        await self.call("StopTransaction", transactionId=transaction, meterStop=0, **self._stamp())
        await self.tell_status()

    async def report(self):
        await self.tell_status()
        if self.amperes:
            await self.tell_power()

    async def tell_status(self):
        status = "Charging" if self.amperes else "SuspendedEVSE" if self.transaction else "Available"
        await self.call("StatusNotification", connectorId=1, status=status, errorCode="NoError")

    async def tell_power(self):
        value = {"measurand": "Power.Active.Import", "value": str(self.amperes * 690), "unit": "W"}
        running = {"transactionId": self.transaction} if self.transaction else {}
        samples = [{"sampledValue": [value], **self._stamp()}]
        await self.call("MeterValues", connectorId=1, meterValue=samples, **running)

    async def is_at(self, amperes):
        await until(lambda: self.amperes == amperes)
        await self.report()

    def _stamp(self):
        return {"timestamp": datetime.fromtimestamp(self.clock.time + self.ahead, UTC).isoformat()}

    async def _listen(self):
        with suppress(ConnectionClosed):
            async for line in self.link.lines():
                match json.loads(line):
                    case [2, name, action, payload]:
                        self.asked.append((action, payload))
                        self.last_call = name
                        answer = self.answers[action] if action in self.answers else self._do(action, payload)
                        if answer is not None:
                            await self.link.send(json.dumps([3, name, answer]))
                    case [3, name, payload]:
                        self._waiting.pop(name).set_result(payload)
                    case other:
                        self.invalid.append(other)

    def _do(self, action, payload):
        match action, payload:
            case "GetConfiguration", _:
                keys = [{"key": key, "value": value, "readonly": False} for key, value in self.keys.items()]
                return {"configurationKey": keys}
            case "ChangeConfiguration", {"key": key, "value": value} if "Current.Import" not in value:
                self.keys[key] = value
            case "TriggerMessage", {"requestedMessage": message}:
                tell = self.tell_power if message == "MeterValues" else self.tell_status
                self._tasks.append(asyncio.create_task(tell()))
            case "SetChargingProfile", {"csChargingProfiles": profile} if (
                self.transaction and profile.get("transactionId", self.transaction) == self.transaction
            ):
                self.profiles[profile["chargingProfileId"]] = profile
            case "ClearChargingProfile", _:
                return {"status": "Accepted" if self.profiles.pop(payload["id"], None) else "Unknown"}
            case _:
                return {"status": "Rejected"}
        return {"status": "Accepted"}
