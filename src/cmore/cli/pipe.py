"""Ask, tell and predict as JSON Lines, for a controller that keeps one process open."""

import json
import sys
from typing import Any

from cmore.cli.arguments import StudyPath
from cmore.cli.errors import describe
from cmore.cli.report import status_reply
from cmore.cli.study import asked, predicted, say_if_unlearned, told
from cmore.study import Study

MAX_LINE = 100_000_000
_FIELDS = {
    "ask": {"context"},
    "tell": {"trial", "reward", "failed", "outcomes", "params"},
    "predict": {"context"},
    "status": {"answers"},
}


def pipe(path: StudyPath) -> None:
    """Answer each line of JSON on standard input with one on standard output.

    {"op": "ask", "context": "frame.png"} and {"op": "tell", "trial": 17, "reward": -0.42}; also
    "predict" and "status". A bad request gets {"error": ...}, and the pipe stays open.
    """
    study, lines, is_first = Study(path), sys.stdin.buffer, True
    while line := lines.readline(MAX_LINE):
        if not line.strip():
            continue
        reply: dict[str, Any] = {}
        try:
            if len(line) == MAX_LINE:
                while line and not line.endswith(b"\n"):
                    line = lines.readline(MAX_LINE)
                raise ValueError(f"expected a line of under {MAX_LINE:,} bytes")
            request = _parse(line)
            if "id" in request:
                reply["id"] = request.pop("id")
            reply |= _answer(study, request)
            text = json.dumps(reply)
            if is_first and "named" in reply and "trial" not in reply:
                is_first = False  # once, as a controller may not be reading standard error
                say_if_unlearned(study)
        except Exception as error:  # whatever one request does, a machine is waiting for the next
            text = _refusal(reply, error)
        print(text, flush=True)


def _refusal(reply: dict[str, Any], error: Exception) -> str:
    message, code = describe(error)
    try:
        return json.dumps(reply | {"error": message, "code": code})
    except RecursionError:  # of its id
        return json.dumps({"error": message, "code": code})


def _parse(line: bytes) -> dict[str, Any]:
    try:
        request = json.loads(line.decode("utf-8-sig"))
    except (ValueError, RecursionError) as error:
        raise ValueError(f"expected one JSON object per line, in UTF-8 ({error})") from None
    if not isinstance(request, dict):
        raise ValueError(
            f"expected a JSON object, got {line.strip()[:40].decode(errors='replace')}"
        )
    return request


def _answer(study: Study, request: dict[str, Any]) -> dict[str, Any]:
    op = request.pop("op", None)
    if not isinstance(op, str) or op not in _FIELDS:
        raise ValueError(f"op: expected one of {', '.join(_FIELDS)}, got {op!r}")
    if unknown := set(request) - _FIELDS[op]:
        raise ValueError(f"{op}: expected only {sorted(_FIELDS[op])}, got {sorted(unknown)}")
    if op == "ask":
        return asked(study, request.get("context", []))
    if op == "predict":
        return predicted(study, request.get("context", []))
    if op == "tell":
        trial, failed = request.get("trial", "nothing"), request.get("failed") is True
        extras = request.get("outcomes"), request.get("params")
        return told(study, trial, request.get("reward"), failed, *extras)
    if not isinstance(wanted := request.get("answers", False), bool):
        raise ValueError(f"answers: expected true or false, got {wanted!r:.40}")
    return status_reply(study, wanted)
