"""Replies and errors as HTTP responses."""

import json

from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import Response

from cmore.protocol.errors import BAD_INPUT, REFUSED, SYSTEM, describe
from cmore.protocol.replies import Reply
from cmore.readers.errors import TooLargeError
from cmore.server.wording import worded_for

_STATUS_OF_CODE = {BAD_INPUT: 400, REFUSED: 409, SYSTEM: 503}


def json_response(
    reply: Reply, status: int = 200, headers: dict[str, str] | None = None
) -> Response:
    """The same line of ASCII that the pipe would print."""
    return Response(json.dumps(reply) + "\n", status, headers, "application/json")


def refusal(status: int, message: str, headers: dict[str, str] | None = None) -> Response:
    """An error that the HTTP request itself caused."""
    return json_response({"error": message, "code": BAD_INPUT}, status, headers)


async def error_response(request: Request, error: Exception) -> Response:
    """The response to whatever a route raised."""
    if isinstance(error, HTTPException):
        return refusal(error.status_code, error.detail, dict(error.headers or {}))
    message, code = describe(error)
    if isinstance(error, OSError):  # a request names no file, so a missing one is not its fault
        code = SYSTEM
    status = 413 if isinstance(error, TooLargeError) else _STATUS_OF_CODE[code]
    reply = getattr(request.state, "echo", {}) | {
        "error": worded_for(request, message),
        "code": code,
    }
    return json_response(reply, status, {"Retry-After": "1"} if code == SYSTEM else None)
