"""Decides who may see the images: checks of the Host header, the origin and the token."""

import hmac
import ipaddress
from collections.abc import Iterable
from fnmatch import fnmatchcase
from urllib.parse import parse_qs, urlsplit

from starlette.requests import HTTPConnection
from starlette.responses import HTMLResponse, PlainTextResponse, RedirectResponse, Response
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from psstream.service.web.app import STATIC

_HEALTH_ROUTES = ("/healthz", "/readyz")
_SIGN_IN_STYLE = "/static/base.css"
_LONGEST_FORM = 4096
_HEADERS = [
    (
        b"content-security-policy",
        b"default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; "
        b"base-uri 'none'; form-action 'self'; frame-ancestors 'none'",
    ),
    (b"x-content-type-options", b"nosniff"),
    (b"referrer-policy", b"no-referrer"),
    (b"cache-control", b"no-store"),
]


class Guard:
    """ASGI middleware in front of every route.

    A program sends the token as `Authorization: Bearer`. A browser cannot, so it gives the token once, in
    a form or as `/?token=`, and gets a cookie.
    """

    def __init__(self, app: ASGIApp, token: str | None, hosts: Iterable[str]) -> None:
        self._app = app
        self._token = (token or "").strip().encode()
        self._hosts = [_host_name(host) for host in hosts if host]
        self._cookie_value = hmac.new(self._token, b"cookie", "sha256").hexdigest()
        # Cookies ignore ports, so servers on one machine with different tokens need different names.
        self._cookie_name = f"psstream-{self._cookie_value[:4]}"

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def send_with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                message["headers"] = [*message.get("headers", ()), *_HEADERS]
            await send(message)

        connection = HTTPConnection(scope)
        if scope["type"] == "http":
            answer = await self._intercept(connection, receive)
            await (answer or self._app)(scope, receive, send_with_headers)
        elif self._knows_host(connection) and _same_origin(connection) and self._is_authorised(connection):
            await self._app(scope, receive, send)
        else:
            await send({"type": "websocket.close"})  # Before the handshake, this is a 403.

    async def _intercept(self, connection: HTTPConnection, receive: Receive) -> Response | None:
        path = connection.scope["path"]
        if path in _HEALTH_ROUTES:
            return None
        if not self._knows_host(connection):
            return PlainTextResponse(
                "Unknown Host. Use the server's address, or add this name with --allowed-host.\n",
                400,
            )
        if self._token and path == "/":
            form = await _read_form(receive) if connection.scope["method"] == "POST" else connection.url.query
            if offered := parse_qs(form).get("token"):
                return self._sign_in(connection, offered[0])
        if path == _SIGN_IN_STYLE or self._is_authorised(connection):
            return None
        if path == "/":
            return _sign_in_page(wrong=False)
        return PlainTextResponse(
            "The token is missing or wrong. Send it as 'Authorization: Bearer TOKEN'.\n",
            401,
            {"WWW-Authenticate": "Bearer"},
        )

    def _knows_host(self, connection: HTTPConnection) -> bool:
        """Stop DNS rebinding, which reaches us under a public name and never under a bare address."""
        name = _host_name(connection.headers.get("host", ""))
        if connection.scope["path"] == "/metrics" and "." not in name:
            return True  # Prometheus addresses replicas by container name.
        return _is_address(name) or any(fnmatchcase(name, pattern) for pattern in self._hosts)

    def _is_authorised(self, connection: HTTPConnection) -> bool:
        if not self._token:
            return True
        scheme, _, offered = connection.headers.get("authorization", "").partition(" ")
        if scheme.lower() == "bearer":
            return hmac.compare_digest(offered.strip().encode("latin-1"), self._token)
        cookie = connection.cookies.get(self._cookie_name, "")
        return hmac.compare_digest(cookie.encode(), self._cookie_value.encode())

    def _sign_in(self, connection: HTTPConnection, offered: str) -> Response:
        if not hmac.compare_digest(offered.strip().encode(), self._token):
            return _sign_in_page(wrong=True)
        response = RedirectResponse("./", 303)
        secure = connection.scope["scheme"] == "https"
        response.set_cookie(
            self._cookie_name, self._cookie_value, httponly=True, samesite="lax", secure=secure
        )
        return response


def _host_name(host: str) -> str:
    try:
        return (urlsplit(f"//{host}").hostname or "").removesuffix(".")
    except ValueError:
        return ""


def _is_address(name: str) -> bool:
    try:
        ipaddress.ip_address(name)
    except ValueError:
        return False
    return True


def _same_origin(connection: HTTPConnection) -> bool:
    """Browsers let any site open a WebSocket, but always name it; other programs name none."""
    origin, host = connection.headers.get("origin"), connection.headers.get("host", "").lower()
    return origin is None or origin.lower() in (f"http://{host}", f"https://{host}")


async def _read_form(receive: Receive) -> str:
    body, more = b"", True
    while more and len(body) < _LONGEST_FORM:
        message = await receive()
        body, more = body + message.get("body", b""), message.get("more_body", False)
    return body[:_LONGEST_FORM].decode(errors="replace")


def _sign_in_page(wrong: bool) -> Response:
    page = (STATIC / "sign-in.html").read_text(encoding="utf-8")
    if wrong:
        page = page.replace('role="alert" hidden', 'role="alert"')
    return HTMLResponse(page, 401, {"WWW-Authenticate": "Bearer"})
