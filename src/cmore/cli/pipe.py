"""Requests and replies as JSON Lines, for a controller that keeps one process open."""

import io
import json
import sys

from cmore.cli.arguments import StudyPath
from cmore.cli.errors import say
from cmore.protocol import replies, requests
from cmore.protocol.errors import describe
from cmore.study import Study

MAX_LINE = 100_000_000  # characters: room for the largest context written out as numbers


def pipe(path: StudyPath) -> None:
    """Answer each line of JSON on standard input with one on standard output.

    {"op": "ask", "context": "frame.png"} and {"op": "tell", "trial": 17, "reward": -0.42}; also
    "predict", "front", "status" and "amend". A bad request gets {"error": ...}, and the pipe stays
    open.
    """
    study, lines, has_predicted = Study(path), _input(), False
    while line := lines.readline(MAX_LINE):
        if not line.strip(requests.PADDING):
            continue
        reply: replies.Reply = {}
        try:
            if len(line) == MAX_LINE:
                while line and not line.endswith("\n"):
                    line = lines.readline(MAX_LINE)
                raise ValueError(f"expected a line of under {MAX_LINE:,} characters")
            request = requests.parse(line)
            if "id" in request:
                reply["id"] = request.pop("id")
            op = request.pop("op", None)
            reply |= requests.answer(study, op, request)
            text = json.dumps(reply)
            if op == "predict" and "named" in reply and not has_predicted:
                has_predicted = True  # warn once, as a controller may not read standard error
                if warning := replies.untrained_warning(study):
                    say(f"warning: {warning}")
        except Exception as error:  # whatever one request does, a machine is waiting for the next
            text = _error_line(reply, error)
        print(text, flush=True)


def _input() -> io.TextIOWrapper:
    """Standard input as UTF-8 whatever the locale, or as UTF-16, which PowerShell writes."""
    source = sys.stdin.buffer
    start = source.peek(4)[:4] if isinstance(source, io.BufferedReader) else b""
    return io.TextIOWrapper(source, json.detect_encoding(start), errors="replace")


def _error_line(reply: replies.Reply, error: Exception) -> str:
    message, code = describe(error)
    try:
        return json.dumps(reply | {"error": message, "code": code})
    except RecursionError:  # the request's id is nested too deeply to send back
        return json.dumps({"error": message, "code": code})
