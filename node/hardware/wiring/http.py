"""Asks a device in the home over HTTP, with bounds on time and size, and keeps its login out of every log."""

import asyncio
import ssl
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple, Self
from urllib.parse import urlsplit

from pydantic import Field, SecretStr, field_validator, model_validator

from node.hardware.wiring.faults import DeviceError
from node.hardware.wiring.settings import Table, checked_url
from node.hardware.wiring.tls import tls_remedy, trust_for

if TYPE_CHECKING:
    import httpx

TIMEOUT_SECONDS = 10.0  # For the whole exchange, so that an answer which trickles ends too.


class Endpoint(Table):
    """The keys of a table whose device is reached over HTTP."""

    url: str = Field(repr=False)
    username: str = "admin"  # The only one that newer Shellies know.
    password: SecretStr | None = None
    token: SecretStr | None = None
    ca_file: str | None = None

    @field_validator("url")
    @classmethod
    def _url(cls, url: str) -> str:
        checked_url(url, ("http", "https"), "http://192.168.1.20")
        return url

    @model_validator(mode="after")
    def _usable(self) -> Self:
        if self.token and self.password:
            raise ValueError("give either a `password` or a `token`")
        if self.token and not ((text := self.token.get_secret_value()).isascii() and text.isprintable()):
            raise ValueError("paste the `token` on one line")
        if self.ca_file and not Path(self.ca_file).is_absolute():
            raise ValueError("give the whole path of `ca_file`, like /etc/feira/ca.pem")
        return self

    @property
    def origin(self) -> str:
        """All of the address that may be shown: some devices take their login in the path or the query."""
        parts = urlsplit(self.url)
        return f"{parts.scheme}://{parts.netloc}"


class Answer(NamedTuple):
    status: int
    body: bytes
    age_seconds: float  # How long a cache on the way says that it has held this.

    def measured_at(self, now: float, stale_seconds: float) -> float:
        if self.age_seconds > stale_seconds:
            raise DeviceError(
                f"the answer has lain in a cache for {self.age_seconds:.0f} s",
                "Let `url` name the device itself, or switch off caching in the proxy before it.",
            )
        return now - self.age_seconds


class Client:
    """It drives httpx's transport itself. httpx's client would log each address, and read without bound."""

    def __init__(self, transport: "httpx.AsyncHTTPTransport", endpoint: Endpoint, most_bytes: int) -> None:
        import httpx

        self._transport, self._endpoint, self._most_bytes = transport, endpoint, most_bytes
        self._auth = httpx.Auth()  # None, until the device says which kind it wants.
        self._headers = {"Accept-Encoding": "identity", "Cache-Control": "no-cache"}
        if endpoint.token:
            self._headers["Authorization"] = f"Bearer {endpoint.token.get_secret_value().strip()}"

    async def ask(self, method: str, url: str) -> Answer:
        """Redirects are not followed."""
        import httpx

        origin = self._endpoint.origin
        try:
            async with asyncio.timeout(TIMEOUT_SECONDS):
                response, body = await self._logged_in(method, url)
                if response.status_code == 401 and self._choose_login(response):
                    response, body = await self._logged_in(method, url)
        except (httpx.HTTPError, httpx.InvalidURL, OSError) as error:
            raise _unreachable(origin, error) from None
        if response.status_code == 401:
            raise DeviceError(f"{origin} refuses the login", "Check `username` and `password`, or `token`.")
        age = response.headers.get("age", "")
        return Answer(response.status_code, body, float(age) if age.isdecimal() else 0.0)

    def _choose_login(self, refusal: "httpx.Response") -> bool:
        import httpx

        if self._endpoint.password is None or type(self._auth) is not httpx.Auth:
            return False
        digest = "digest" in refusal.headers.get("www-authenticate", "").lower()
        kind = httpx.DigestAuth if digest else httpx.BasicAuth
        self._auth = kind(self._endpoint.username, self._endpoint.password.get_secret_value())
        return True

    async def _logged_in(self, method: str, url: str) -> tuple["httpx.Response", bytes]:
        import httpx

        flow = self._auth.auth_flow(httpx.Request(method, url, headers=self._headers))
        response, body = await self._exchange(next(flow))
        # The other two are challenges that httpx cannot answer, which leaves the refusal standing.
        with suppress(StopIteration, KeyError, NotImplementedError):
            response, body = await self._exchange(flow.send(response))
        return response, body

    async def _exchange(self, request: "httpx.Request") -> tuple["httpx.Response", bytes]:
        response, body = await self._transport.handle_async_request(request), bytearray()
        response.request = request
        try:
            async for chunk in response.aiter_raw():
                body += chunk
                if len(body) > self._most_bytes:
                    raise DeviceError(
                        f"{self._endpoint.origin} answers with more than {self._most_bytes} bytes",
                        "Check that `url` names the device's figures, not its history or a download.",
                    )
        finally:
            await response.aclose()
        return response, bytes(body)


def _unreachable(origin: str, error: Exception) -> DeviceError:
    import httpx

    if isinstance(error, TimeoutError):
        reason = f"no answer in {TIMEOUT_SECONDS:g} s"
    elif isinstance(error, httpx.ConnectError | ssl.SSLError):
        reason = str(error) or "no connection"
    else:  # The text of the others may quote the request, or a device's echo of it.
        reason = f"the exchange broke off: {type(error).__name__}"
    remedy = tls_remedy(reason) or "Check `url`, and that the device is on the network."
    return DeviceError(f"cannot reach {origin} ({reason})", remedy)


@asynccontextmanager
async def connect(endpoint: Endpoint, most_bytes: int) -> AsyncIterator[Client]:
    import httpx

    tls = trust_for(endpoint.origin, endpoint.ca_file, "Check `ca_file`.")
    # Small devices have a handful of sockets, so none is held. A transport takes no proxy unless given one.
    limits = httpx.Limits(max_keepalive_connections=0)
    async with httpx.AsyncHTTPTransport(verify=tls, limits=limits, trust_env=False) as transport:
        yield Client(transport, endpoint, most_bytes)
