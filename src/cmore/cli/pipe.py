"""Ask, tell and predict as JSON Lines, for a controller that keeps one process open."""

import json
import sys
from typing import Any

from cmore.cli.arguments import StudyPath
from cmore.cli.errors import EXPECTED, describe
from cmore.cli.study import told
from cmore.study import Study

MAX_LINE = 100_000_000
_FIELDS = {
    "ask": {"context"},
    "tell": {"trial", "reward", "failed"},
    "predict": {"context"},
    "status": set(),
}


def pipe(path: StudyPath) -> None:
    """Answer each line of JSON on standard input with one on standard output.

    {"op": "ask", "context": "frame.png"} and {"op": "tell", "trial": 17, "reward": -0.42}; also
    "predict" and "status". A bad request gets {"error": ...}, and the pipe stays open.
    """
    study, lines = Study(path), sys.stdin.buffer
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
        except EXPECTED as error:
            reply["error"], reply["code"] = describe(error)
        print(json.dumps(reply), flush=True)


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
        trial = study.ask(request.get("context", []))
        return {"trial": trial.id, "params": trial.params.tolist()}
    if op == "predict":
        return {"params": study.predict(request.get("context", [])).tolist()}
    if op == "tell":
        failed = request.get("failed") is True
        return told(study, request.get("trial", "nothing"), request.get("reward"), failed)
    return study.status()
