"""Make sure that a response arrives, also if it is an early refusal or the server is stopping."""

import asyncio
from contextlib import suppress

from starlette.datastructures import Headers
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from cmore.protocol.errors import SYSTEM
from cmore.server.limits import MAX_DISCARD_SECONDS
from cmore.server.responses import json_response

_STOPPING = {"error": "the server is stopping: repeat the request once it is back", "code": SYSTEM}


class Delivery:
    """ASGI middleware.

    Closing a connection with unread data resets it, and a client that is still sending then never
    reads the response. So the response is sent at once, but ends only when the rest of the request
    has been read and discarded.
    """

    def __init__(self, app: ASGIApp) -> None:
        self._app = app

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            return await self._app(scope, receive, send)
        headers, has_started = Headers(scope=scope), False
        has_unread = "transfer-encoding" in headers or headers.get("content-length", "0") != "0"

        async def tracked_receive() -> Message:
            nonlocal has_unread
            message = await receive()
            has_unread = message.get("more_body", False)
            return message

        async def lingering_send(message: Message) -> None:
            nonlocal has_started
            has_started = True
            is_last = message["type"] == "http.response.body" and not message.get("more_body")
            if is_last and has_unread:
                await send({**message, "more_body": True})
                with suppress(TimeoutError, asyncio.CancelledError):
                    async with asyncio.timeout(MAX_DISCARD_SECONDS):
                        while has_unread:
                            await tracked_receive()
                message = {"type": "http.response.body"}
            await send(message)

        try:
            await self._app(scope, tracked_receive, lingering_send)
        except asyncio.CancelledError:  # Uvicorn cancels the requests that outlast its shutdown
            if not has_started:
                await json_response(_STOPPING, 503, {"Retry-After": "1"})(scope, receive, send)
