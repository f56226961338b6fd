"""The checks that every request passes before it is routed, and the headers of every response.

The token travels only in the Authorization header. A browser never adds that by itself, as it does
a cookie, so another site cannot make a request in the operator's name. The Host and Origin checks,
which follow Jupyter Server's, are a second line behind that.
"""

import hmac
import ipaddress
from collections.abc import Collection
from urllib.parse import urlsplit

from starlette.datastructures import Headers, MutableHeaders
from starlette.responses import Response
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from cmore.readers.errors import TooLargeError
from cmore.server.limits import MAX_BODY_BYTES
from cmore.server.responses import refusal
from cmore.server.wording import PAGE_HEADER

_TOO_LARGE = f"expected a body of at most {MAX_BODY_BYTES:,} bytes"
_RESPONSE_HEADERS = {
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self' data: blob:; "
        "connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
    ),
    "Cache-Control": "no-store",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "no-referrer",
    "X-Content-Type-Options": "nosniff",
}


class Guard:
    """ASGI middleware. Only the `public` paths, which hold nothing of the study, need no token.

    `local_name` is the name that a server on the loopback was started with, and None for a server
    that listens beyond it, whose names cannot be known.
    """

    def __init__(
        self, app: ASGIApp, token: str, public: Collection[str], local_name: str | None
    ) -> None:
        self._app = app
        self._token = token.encode()
        self._public = public
        self._local_name = local_name

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            return await self._app(scope, receive, send)
        received = 0

        async def limited_receive() -> Message:
            nonlocal received
            message = await receive()
            received += len(message.get("body", b""))
            if received > MAX_BODY_BYTES:  # a chunked body does not declare its length
                raise TooLargeError(_TOO_LARGE)
            return message

        async def send_with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                MutableHeaders(scope=message).update(_RESPONSE_HEADERS)
            await send(message)

        app = self._refusal(scope["path"], Headers(scope=scope)) or self._app
        await app(scope, limited_receive, send_with_headers)

    def _refusal(self, path: str, headers: Headers) -> Response | None:
        if not self._is_own_host(headers.get("host", "localhost")):
            return refusal(403, "Host: expected localhost, as the server listens on the loopback")
        if path not in self._public and not _is_same_origin(headers):
            return refusal(403, "Origin: requests from another site's pages are refused")
        if path not in self._public and not self._has_token(headers.get("authorization", "")):
            message = "expected the server's token, in the header Authorization: Bearer TOKEN"
            return refusal(401, message, {"WWW-Authenticate": "Bearer"})
        if int(headers.get("content-length", 0)) > MAX_BODY_BYTES:
            return refusal(413, _TOO_LARGE)
        return None

    def _is_own_host(self, host: str) -> bool:
        """Defeats DNS rebinding, where another site points its own name at the loopback."""
        if self._local_name is None:
            return True
        try:
            name = urlsplit(f"//{host}").hostname or ""
            return name in ("localhost", self._local_name) or ipaddress.ip_address(name).is_loopback
        except ValueError:
            return False

    def _has_token(self, authorization: str) -> bool:
        scheme, _, token = authorization.partition(" ")
        matches = hmac.compare_digest(token.strip().encode(), self._token)
        return scheme.lower() == "bearer" and matches


def _is_same_origin(headers: Headers) -> bool:
    """Programs send no Origin. Behind a proxy that rewrites Host, two other headers still hold.

    Browsers send Sec-Fetch-Site only over TLS or to localhost, so the page sends a header of its
    own. Another site's page could add that only after a CORS preflight, which is never granted.
    """
    if "origin" not in headers or headers.get("sec-fetch-site") == "same-origin":
        return True
    if headers["origin"] == headers.get(PAGE_HEADER):
        return True
    return headers["origin"].partition("://")[2].lower() == headers.get("host", "").lower()
