"""Stand-ins for a home's equipment, which speak the real protocols on loopback or a pseudo-terminal."""

import asyncio
import json
import threading
from contextlib import asynccontextmanager, suppress
from datetime import UTC, datetime, timedelta
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import aiomqtt

from node.devices import Equipment
from node.hardware.live import LiveHome
from node.hardware.settings import Hardware
from protocol.calendar import Calendar

START = int(datetime(2026, 6, 1, 10, tzinfo=UTC).timestamp())
CALENDAR = Calendar("Europe/Amsterdam", 15)
BATTERY = {"capacity_kwh": 10.0, "power_kw": 5.0, "efficiency": 1.0, "reserve_kwh": 1.5}


class SetClock:
    """Moves only when a test moves it, so a busy machine makes nothing stale. Every sleep is brief."""

    def __init__(self, time=START):
        self.time = time

    def now(self):
        return self.time

    async def sleep(self, seconds):
        await asyncio.sleep(0.02)


def make_home(tables, clock=None, equipment=None, **options):
    hardware, equipment = Hardware.model_validate(tables), Equipment.model_validate(equipment or {})
    return LiveHome(hardware, equipment, CALENDAR, clock or SetClock(), **options)


@asynccontextmanager
async def open_port(device, table, clock, **tables):
    """The port of [control.DEVICE], as a driver has it."""
    meter = {"kind": "replay"}
    hardware = Hardware.model_validate({"meter": meter, "control": {device: table}, **tables})
    context = hardware.context(
        f"control.{device}", clock=clock, timezone="UTC", series=None, warn=print, patience_seconds=30
    )
    async with hardware.control.present()[device].connect(context) as port:
        yield port


@asynccontextmanager
async def running(service):
    task = asyncio.create_task(service.run())
    try:
        yield service
    finally:
        task.cancel()
        with suppress(asyncio.CancelledError):
            await task


async def until(condition, repeat=None):
    """Waits for `condition`. `repeat` is awaited meanwhile, as a device repeats its reports."""
    async with asyncio.timeout(30):
        while not (result := condition()):
            if repeat:
                await repeat()
            await asyncio.sleep(0.02)
    return result


def causes(home, clock):
    return " ".join(f"{finding.detail}. {finding.remedy}" for finding in home.warnings(clock.now()))


def telegram(at=START, imported=100.0, exported=50.0, power_kw=0.0, *, stamp=None, checksum=True):
    """As in Netbeheer Nederland's P1 Companion Standard 5.0.2, with dsmr-parser's checksum."""
    from dsmr_parser.parsers import TelegramParser

    local = CALENDAR.local(at)
    lines = [
        "/XMX5LGBBFG10",
        "",
        "1-3:0.2.8(50)",
        f"0-0:1.0.0({stamp or local.strftime('%y%m%d%H%M%S') + ('S' if local.dst() else 'W')})",
        "1-0:1.8.1(000010.000*kWh)",
        f"1-0:1.8.2({imported - 10:010.3f}*kWh)",
        f"1-0:2.8.1({exported:010.3f}*kWh)",
        "1-0:2.8.2(000000.000*kWh)",
        f"1-0:1.7.0({max(power_kw, 0):06.3f}*kW)",
        f"1-0:2.7.0({max(-power_kw, 0):06.3f}*kW)",
        "0-1:24.2.1(260601115500S)(01234.567*m3)",
        "!",
    ]
    body = "\r\n".join(lines)
    return f"{body}{format(TelegramParser.crc16(body), '04X') if checksum else ''}\r\n".encode()


@asynccontextmanager
async def mqtt_device(mosquitto, *topics):
    """A client on the home's broker. `client.heard` lists (topic, payload) for `topics`."""
    async with aiomqtt.Client("127.0.0.1", mosquitto.port) as client:
        client.heard = []

        async def listen():
            with suppress(aiomqtt.MqttError):
                async for message in client.messages:
                    client.heard.append((message.topic.value, message.payload))

        for topic in topics:
            await client.subscribe(topic, 1)
        listener = asyncio.create_task(listen())
        try:
            yield client
        finally:
            listener.cancel()


class HomeAssistantStandIn:
    """The routes of Home Assistant's REST API that a node uses. tests/home_assistant/ runs the real one.

    `scripts` maps a name to what answers it. At first that is the earliest package, which answers nothing.
    """

    TOKEN = "long-lived-token"

    def __init__(self):
        self.states, self.calls, self.scripts = {}, [], {"feira_command": lambda variables: {}}
        self.reported, self.administrator, self.failed_logins = {}, True, 0
        stand_in = self

        class Handler(BaseHTTPRequestHandler):
            protocol_version = "HTTP/1.1"
            disable_nagle_algorithm = True

            def do_GET(self):
                state = stand_in.states.get(self.path.removeprefix("/api/states/"))
                self.answer(*((200, state) if state else (404, {"message": "Entity not found."})))

            def do_POST(self):
                body = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
                path, _, query = self.path.partition("?")
                name = path.removeprefix("/api/services/script/")
                if path == "/api/template" and stand_in.administrator:
                    self.answer(200, stand_in.reported[body["template"].split("'")[1]])
                elif path == "/api/template" or not self.authorised():
                    stand_in.failed_logins += 1
                    self.answer(401, "401: Unauthorized")
                elif script := stand_in.scripts.get(name):
                    if name == "feira_command":
                        stand_in.calls.append(body)
                    answer = {"changed_states": [], "service_response": script(body)}
                    self.answer(200, answer if query == "return_response" else [])
                else:
                    self.answer(400, {"message": "Service not found."})

            def authorised(self):
                return self.headers["Authorization"] == f"Bearer {stand_in.TOKEN}"

            def answer(self, status, body):
                status, text = (status, json.dumps(body)) if self.authorised() else (401, "401: Unauthorized")
                with suppress(ConnectionError):
                    self.send_response(status)
                    self.send_header("Content-Length", str(len(text)))
                    self.end_headers()
                    self.wfile.write(text.encode())

            def log_message(self, *arguments):
                pass

        self.server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
        self.table = {"url": f"http://127.0.0.1:{self.server.server_port}", "token": self.TOKEN}

    def set(self, entity, state, unit=None, age_seconds=0, **attributes):
        written = (datetime.now(UTC) - timedelta(seconds=age_seconds)).isoformat()
        self.states[entity] = {
            "entity_id": entity,
            "state": str(state),
            "attributes": attributes | ({"unit_of_measurement": unit} if unit else {}),
            "last_changed": written,
            "last_updated": written,
            "last_reported": written,
        }
        self.reported[entity] = datetime.fromisoformat(written).timestamp()

    def report_again(self, entity):
        """With the same value, which the state that the API serves does not show."""
        self.reported[entity] = datetime.now(UTC).timestamp()

    def install_package(self, fault=lambda command: ""):
        self.scripts["feira_command"] = lambda command: {"fault": fault(command)}
        self.scripts["feira_reported"] = lambda variables: {"at": self.reported[variables["entity"]]}
        for name in ("feira_command", "feira_steer", "feira_reported"):
            self.set(f"script.{name}", "off")

    def __enter__(self):
        threading.Thread(target=self.server.serve_forever, args=(0.01,), daemon=True).start()
        return self

    def __exit__(self, *exception):
        self.server.shutdown()
        self.server.server_close()
