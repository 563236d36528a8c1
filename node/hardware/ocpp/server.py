"""Listens for the one charger that knows the password. Its newest connection is the one that counts."""

import errno
import ssl
from base64 import b64decode
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from hmac import compare_digest
from http import HTTPStatus
from urllib.parse import unquote

from websockets.asyncio.server import ServerConnection, serve
from websockets.http11 import Request, Response
from websockets.typing import Subprotocol

from node.hardware.ocpp.connector import Connector
from node.hardware.ocpp.session import UNHEARD, Session
from node.hardware.ocpp.settings import ChargerSettings
from node.hardware.wiring.context import Context
from node.hardware.wiring.faults import DeviceError

SUBPROTOCOL = Subprotocol("ocpp1.6")
MOST_BYTES = 256 * 1024  # The end of a long charge may bring all its samples in one message.


class Server:
    def __init__(self, settings: ChargerSettings, context: Context) -> None:
        self._settings, self._context = settings, context
        self.connector = Connector()  # It outlasts a connection: a charger that is back tells only news.
        self.session: Session | None = None
        self.was_connected = False
        self._refusal: DeviceError | None = None

    @asynccontextmanager
    async def listening(self) -> AsyncIterator[None]:
        settings = self._settings
        try:
            server = await serve(
                self._attend,
                str(settings.listen),
                settings.port,
                ssl=self._tls(),
                process_request=self._admit,
                subprotocols=[SUBPROTOCOL],
                compression=None,
                max_size=MOST_BYTES,
                max_queue=4,
                open_timeout=10,
                close_timeout=1,
                ping_interval=None,  # Some chargers do not answer pings. Silence is judged by the messages.
                server_header=None,
                logger=UNHEARD,
            )
        except OSError as error:
            if error.errno == errno.EADDRINUSE:
                cause = f"another program listens on port {settings.port}"
                raise DeviceError(cause, "Stop it, or choose another `port`.") from None
            cause = f"cannot listen at {settings.url}: {error.strerror or error}"
            raise DeviceError(
                cause, "`listen` is an address of this computer, and `port` above 1023."
            ) from None
        async with server:
            yield

    def absence(self) -> DeviceError:
        """Why there is no session, as far as that is known."""
        if self._refusal:
            return self._refusal
        if self.was_connected:
            return DeviceError("the charger has lost its connection", "Check its power and its network.")
        remedy = "Enter this computer's address and port in the charger's OCPP settings."
        if self._settings.listen.is_loopback:
            remedy = "Only this computer can reach that. Set `listen` to its address in the home's network."
        return DeviceError(f"no charger has connected to {self._settings.url}", remedy)

    def _tls(self) -> ssl.SSLContext | None:
        if self._settings.cert_file is None:
            return None
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        try:  # Without a password, OpenSSL would ask the terminal for that of a locked key.
            context.load_cert_chain(self._settings.cert_file, self._settings.key_file, password="")
        except OSError as error:
            remedy = (
                "`cert_file` and `key_file` are PEM files that the node can read, and the key is not locked."
            )
            raise DeviceError(f"the certificate cannot be used: {error.strerror}", remedy) from None
        return context

    def _admit(self, connection: ServerConnection, request: Request) -> Response | None:
        name = unquote(request.path.partition("?")[0].rstrip("/").rpartition("/")[2])
        offered = ",".join(request.headers.get_all("Sec-WebSocket-Protocol")).replace(" ", "").split(",")
        if not self._knows_the_password(request) or name != self._settings.id:
            self._refusal = DeviceError(
                f"a charger that calls itself {name[:48]!r} was refused",
                "Give it `id` as its identity and user name, and `password` as its authorization key.",
            )
            response = connection.respond(HTTPStatus.UNAUTHORIZED, "")
            response.headers["WWW-Authenticate"] = 'Basic realm="OCPP"'
            return response
        if SUBPROTOCOL not in offered:
            self._refusal = DeviceError(
                "the charger does not offer OCPP 1.6J", "Choose that in its settings."
            )
            return connection.respond(HTTPStatus.BAD_REQUEST, "")
        return None

    def _knows_the_password(self, request: Request) -> bool:
        password = self._settings.password.get_secret_value()
        keys = [password.encode()]
        with suppress(ValueError):  # Some chargers take their key as hexadecimal, and send its bytes.
            keys.append(bytes.fromhex(password))
        try:
            (header,) = request.headers.get_all("Authorization")
            scheme, encoded = header.split()
            login = b64decode(encoded, validate=True)
        except ValueError:
            return False
        user = f"{self._settings.id}:".encode()
        return scheme.lower() == "basic" and any(compare_digest(login, user + key) for key in keys)

    async def _attend(self, connection: ServerConnection) -> None:
        if self.session:  # A charger that lost power has left it half open.
            self.session.drop()
        session = self.session = Session(connection, self._settings, self.connector, self._context)
        self.was_connected, self._refusal = True, None
        try:
            await session.listen()
        finally:
            if self.session is session:
                self.session = None
