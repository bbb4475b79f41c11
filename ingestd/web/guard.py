"""Who may see the page, and what a browser may do with it."""

from __future__ import annotations

import base64
import hmac
from urllib.parse import urlsplit

from starlette.datastructures import Headers, MutableHeaders
from starlette.responses import PlainTextResponse, Response
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from ingestd.config import Web

_HEADERS = {
    "Content-Security-Policy": (
        "default-src 'none'; style-src 'self'; img-src 'self' data:; "
        "form-action 'self'; frame-ancestors 'none'"
    ),
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "no-referrer",
}


class Guard:
    def __init__(self, app: ASGIApp, settings: Web) -> None:
        self._app, self._settings = app, settings
        own = (settings.address[0], urlsplit(settings.url).hostname)
        self._hosts = {"localhost", "127.0.0.1", "::1", *filter(None, own)}

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def send_with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                headers = MutableHeaders(scope=message)
                for name, value in _HEADERS.items():
                    headers.setdefault(name, value)
            await send(message)

        await (self._refusal(Headers(scope=scope)) or self._app)(scope, receive, send_with_headers)

    def _refusal(self, headers: Headers) -> Response | None:
        # With no password, another site could read the page by pointing a name of its own at this address.
        if self._settings.on_loopback and _host(headers.get("host", "")) not in self._hosts:
            return PlainTextResponse("This page is not served under that name; set web.public_url.", 400)
        password = self._settings.password.encode()
        if password and not hmac.compare_digest(_password(headers.get("authorization", "")), password):
            return PlainTextResponse(
                "Give any user name, and the password.",
                401,
                {"WWW-Authenticate": 'Basic realm="ingestd", charset="UTF-8"'},
            )
        return None


def _host(header: str) -> str | None:
    try:
        return urlsplit(f"//{header}").hostname
    except ValueError:
        return None


def _password(header: str) -> bytes:
    scheme, _, credentials = header.partition(" ")
    try:
        return base64.b64decode(credentials).partition(b":")[2] if scheme.lower() == "basic" else b""
    except ValueError:
        return b""
