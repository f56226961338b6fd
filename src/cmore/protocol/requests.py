"""Requests as JSON objects: their fields, and the call that answers each."""

import base64
import json
import re
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from cmore.protocol import replies
from cmore.study import Study

Request = dict[str, Any]

# Around a request: white space, a byte-order mark, the zeros that fill a PLC's buffer, and Ctrl-Z.
PADDING = " \t\r\n\v\f\ufeff\0\x1a"
_RESULT_FIELDS = ("trial", "reward", "failed", "outcomes", "params")
_CALLS: dict[str, tuple[Callable[..., replies.Reply], tuple[str, ...]]] = {
    "ask": (replies.ask, ("context", "request_id", "hold", "shared", "count", "contexts")),
    "tell": (replies.tell, _RESULT_FIELDS),
    "predict": (replies.predict, ("context", "params", "hold")),
    "front": (replies.front, ("context", "hold")),
    "status": (replies.status, ("answers",)),
    "amend": (replies.amend, (*_RESULT_FIELDS, "drop", "context", "note")),
}
_DATA_URL = re.compile(r"data:[^,]{0,100};base64,")  # RFC 2397


def parse(data: bytes | str) -> Request:
    """The JSON object in `data`."""
    request = parse_json(data)
    if not isinstance(request, dict):
        raise ValueError(f"expected a JSON object, got {json.dumps(request):.40}")
    return request


def parse_json(data: bytes | str) -> Any:
    """Any JSON value, in UTF-8, UTF-16 or UTF-32, which its first bytes tell apart."""
    text = data if isinstance(data, str) else data.decode(json.detect_encoding(data), "replace")
    if "\N{REPLACEMENT CHARACTER}" in text:
        raise ValueError("expected JSON in UTF-8, got bytes of another encoding")
    try:
        return json.loads(text.strip(PADDING), object_pairs_hook=unique_keys)
    except (json.JSONDecodeError, RecursionError) as error:
        raise ValueError(f"expected one JSON object ({error})") from None


def unique_keys(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    """The pairs as a dict. A repeated key is refused, where `dict` would keep its last value."""
    found: dict[str, Any] = {}
    for key, value in pairs:
        if key in found:
            raise ValueError(f"expected each key once, got {key!r:.60} twice")
        found[key] = value
    return found


def fields(op: object, request: Request) -> Request:
    """The arguments of the call that `op` names. A field that is null counts as left out."""
    if not isinstance(op, str) or op not in _CALLS:
        raise ValueError(f"op: expected one of {', '.join(_CALLS)}, got {op!r:.60}")
    known = _CALLS[op][1]
    if unknown := set(request) - set(known):
        raise ValueError(f"{op}: expected only {sorted(known)}, got {sorted(unknown)!r:.200}")
    given = {name: value for name, value in request.items() if value is not None}
    if "trial" in known and "trial" not in given:
        raise ValueError("trial: expected the number that ask gave, got none")
    return {name: _converted(name, value) for name, value in given.items()}


def answer(study: Study, op: Any, request: Request) -> replies.Reply:
    """Check a request's fields, and make the call that `op` names."""
    arguments = fields(op, request)
    return _CALLS[op][0](study, **arguments)


def flag(name: str, value: object) -> bool:
    """A truth value, which many controllers can write only as a number or as text."""
    word = value.strip().lower() if isinstance(value, str) else value
    if word not in (True, "1", "true", False, "0", "false"):
        raise ValueError(f"{name}: expected true or false, got {value!r:.40}")
    return word in (True, "1", "true")


def _converted(name: str, value: Any) -> Any:
    """A field in the type that the study takes, where the type that was sent leaves no doubt."""
    if name in ("failed", "drop", "answers"):
        return flag(name, value)
    if name in ("trial", "reward", "count") and isinstance(value, str) and "_" not in value:
        with suppress(ValueError):  # then the study says what it expected
            return float(value)
    if name == "request_id" and type(value) is int:
        return str(value)
    if name == "contexts" and isinstance(value, list):
        return list(map(_with_inline_files, value))
    return _with_inline_files(value) if name == "context" else value


def _with_inline_files(context: Any) -> Any:
    """The context with bytes for a `data:` URL, in any place where a file can stand."""
    if isinstance(context, dict):
        return {name: _decoded(value) for name, value in context.items()}
    if isinstance(context, list):
        return [_decoded(value) if isinstance(value, str) else value for value in context]
    return _decoded(context)


def _decoded(value: Any) -> Any:
    if not (isinstance(value, str) and (prefix := _DATA_URL.match(value))):
        return value
    try:
        return base64.b64decode("".join(value[prefix.end() :].split()), validate=True)
    except ValueError as error:
        raise ValueError(f"context: expected base64 after {prefix[0]} ({error})") from None
