"""The one door into the app: it checks the token and the size of a request before any route sees it."""

import hashlib
from http.cookies import SimpleCookie
from urllib.parse import urlsplit

from starlette.datastructures import MutableHeaders
from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import JSONResponse, Response
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from feira.web.access import KeyOf, Visitor, identify, operator_token
from feira.web.language import match_language
from feira.web.page import LANGUAGE_COOKIE, language_of, render_page

MAX_UPLOAD_BYTES = 20 * 2**20

# All that a member's token opens. A new route is the operator's unless it stands under one of these.
MEMBER_PATHS = ("/member", "/api/v1/member", "/static")

_HEADERS = {
    "Cache-Control": "no-store",
    "Content-Security-Policy": "frame-ancestors 'none'",
    "Referrer-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
}


class Gate:
    def __init__(self, app: ASGIApp, *, secret: bytes, key_of: KeyOf) -> None:
        self.app, self.secret, self.key_of = app, secret, key_of
        # Browsers share cookies between ports, so each server's has a name of its own.
        self.cookie = "feira-" + hashlib.sha256(operator_token(secret).encode()).hexdigest()[:8]

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http" or scope["path"] == "/healthz":
            return await self.app(scope, receive, send)
        request = Request(scope)
        scheme, _, bearer = request.headers.get("authorization", "").partition(" ")
        shown = bearer.strip() if scheme.lower() == "bearer" else request.query_params.get("token")
        token = request.cookies.get(self.cookie, "") if shown is None else shown
        visitor = request.state.visitor = identify(token, self.secret, self.key_of)

        async def send_with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                self._add_headers(MutableHeaders(scope=message), request, visitor)
            await send(message)

        app = _refusal(request, visitor, by_cookie=shown is None) or self.app
        return await app(scope, _limited(receive, request), send_with_headers)

    def _add_headers(self, headers: MutableHeaders, request: Request, visitor: Visitor | None) -> None:
        for name, value in _HEADERS.items():
            headers.setdefault(name, value)
        cookies = SimpleCookie()
        # A member's token stays in their link, so that one browser can hold several members' pages.
        if visitor and visitor.member is None and request.query_params.get("token") == visitor.token:
            cookies[self.cookie] = visitor.token
        if language := match_language(request.query_params.get("language", "")):
            cookies[LANGUAGE_COOKIE] = language
        for cookie in cookies.values():
            secure = "; Secure" if request.url.scheme == "https" else ""
            headers.append("Set-Cookie", f"{cookie.OutputString()}; Path=/; HttpOnly; SameSite=Lax{secure}")


def member_of(request: Request) -> str:
    """Whose token this is, for a route that is a member's own."""
    member: str | None = request.state.visitor.member
    if member is None:
        raise HTTPException(403, language_of(request).text("This page opens with a member's own link."))
    return member


def problem(request: Request, status_code: int, message: str) -> Response:
    """A page for a browser, and `{"error": message}` for a program."""
    if "text/html" in request.headers.get("accept", "") and not request.scope["path"].startswith("/api/"):
        return render_page(request, "problem.html", status_code=status_code, charts=False, message=message)
    return JSONResponse({"error": message}, status_code)


def _refusal(request: Request, visitor: Visitor | None, *, by_cookie: bool) -> Response | None:
    _ = language_of(request).text
    if visitor is None:
        message = _("This page needs a valid token. Open your whole link, or ask the operator for a new one.")
        response = problem(request, 401, message)
        response.headers["WWW-Authenticate"] = "Bearer"
        return response
    path = request.scope["path"] + "/"
    if visitor.member is not None and not any(path.startswith(f"{own}/") for own in MEMBER_PATHS):
        return problem(request, 403, _("Only the operator may open this page."))
    if by_cookie and request.method not in ("GET", "HEAD") and _from_another_site(request):
        return problem(request, 403, _("This form was sent from another site."))
    length = request.headers.get("content-length", "")
    if length.isdecimal() and int(length) > MAX_UPLOAD_BYTES:
        return problem(request, 413, _too_large(request))
    return None


def _from_another_site(request: Request) -> bool:
    if site := request.headers.get("sec-fetch-site"):
        return site not in ("same-origin", "none")
    origin = request.headers.get("origin")
    return origin is not None and urlsplit(origin).netloc != request.headers.get("host")


def _limited(receive: Receive, request: Request) -> Receive:
    """Counts the body as it arrives, since a chunked request does not state its length."""
    received = 0

    async def counted() -> Message:
        nonlocal received
        message = await receive()
        received += len(message.get("body", b""))
        if received > MAX_UPLOAD_BYTES:
            raise HTTPException(413, _too_large(request))
        return message

    return counted


def _too_large(request: Request) -> str:
    return language_of(request).text(
        "Uploads may hold up to {size} MB together. The command line takes larger files.",
        size=MAX_UPLOAD_BYTES // 2**20,
    )
