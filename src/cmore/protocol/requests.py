"""Requests as JSON objects: their fields, and the call that answers each."""

import json
from collections.abc import Callable
from typing import Any

from cmore.protocol import replies
from cmore.study import Study

Request = dict[str, Any]

_CALLS: dict[str, tuple[Callable[..., replies.Reply], set[str]]] = {
    "ask": (replies.ask, {"context"}),
    "tell": (replies.tell, {"trial", "reward", "failed", "outcomes", "params"}),
    "predict": (replies.predict, {"context"}),
    "status": (replies.status, {"answers"}),
}


def parse(data: bytes) -> Request:
    """The JSON object in `data`."""
    try:
        request = json.loads(data.decode("utf-8-sig"))
    except (ValueError, RecursionError) as error:
        raise ValueError(f"expected one JSON object per line, in UTF-8 ({error})") from None
    if not isinstance(request, dict):
        raise ValueError(
            f"expected a JSON object, got {data.strip()[:40].decode(errors='replace')}"
        )
    return request


def answer(study: Study, op: object, request: Request) -> replies.Reply:
    """Check a request's fields, and make the call that `op` names."""
    if not isinstance(op, str) or op not in _CALLS:
        raise ValueError(f"op: expected one of {', '.join(_CALLS)}, got {op!r}")
    call, fields = _CALLS[op]
    if unknown := set(request) - fields:
        raise ValueError(f"{op}: expected only {sorted(fields)}, got {sorted(unknown)}")
    if op == "tell":
        request = {"trial": "nothing", **request, "failed": request.get("failed") is True}
    if not isinstance(wanted := request.get("answers", False), bool):
        raise ValueError(f"answers: expected true or false, got {wanted!r:.40}")
    return call(study, **request)
