"""A request's body as the protocol's fields: JSON, or a form that uploads a frame."""

from collections.abc import Callable
from functools import partial
from typing import Any

from python_multipart.multipart import parse_options_header
from starlette.datastructures import UploadFile
from starlette.requests import Request

from cmore._util.checks import Array
from cmore.problem import Problem
from cmore.protocol import requests
from cmore.readers.images import to_context
from cmore.server.limits import MAX_BODY_BYTES, MAX_PIXELS
from cmore.server.service import Service
from cmore.study import Study

_QUICK_VALUES = 1_000  # a list up to this long is converted in less time than a change of thread


async def read_json(http: Request) -> requests.Request:
    """The body as JSON whatever its declared type, which many small clients cannot set.

    Its "id" is kept aside as `http.state.echo`, for the reply or the error.
    """
    request = requests.parse(await http.body() or "{}")
    if "id" in request:
        http.state.echo = {"id": request.pop("id")}
    return request


async def read_with_context(http: Request, service: Service, op: str) -> requests.Request:
    """The fields of an `ask` or a `predict`, with a frame already read into an array."""
    is_form = http.headers.get("content-type", "").lower().startswith("multipart/form-data")
    request, upload = await _read_form(http) if is_form else (await read_json(http), None)
    request = requests.fields(op, request)
    context = request.get("context", [])
    if upload is not None or _may_hold_frame(context):
        problem = await service.call(lambda study: study.problem)
        if upload is not None:
            context = _with_frame(problem, context, upload)
        files: list[bytes] = []
        context = await service.compute(_read_context, problem, context, files.append)
        if files and problem.picture_shape:
            check = partial(service.proportions.check, remember=op == "ask")
            await service.compute(check, files[0], problem.picture_shape)
    return request | {"context": context}


def answer_without_paths(study: Study, op: str, request: requests.Request) -> dict[str, Any]:
    """Answer an `ask` or a `predict` from the network."""
    context = context_without_paths(study.problem, request)
    return requests.answer(study, op, request | {"context": context})


def context_without_paths(problem: Problem, request: requests.Request) -> Any:
    """The context of a request from the network, as a study may safely take it."""
    return _read_context(problem, request["context"])


def _read_context(
    problem: Problem, context: Any, on_file: Callable[[bytes], None] | None = None
) -> Any:
    """The context with its frame as an array, and no text but the problem's own choices.

    A study would open any other text as a path. `on_file` gets a frame that came as a file.
    """
    frames: list[Array] = []

    def read_frame(source: Any, shape: tuple[int, ...], eight_bit: bool) -> Array:
        if isinstance(source, str):
            raise ValueError(
                f"context: expected numbers, an uploaded file or a data:image/png;base64,... URL, "
                f"got {source!r:.40}. A path is never accepted from the network"
            )
        frames.append(to_context(source, shape, eight_bit=eight_bit, max_pixels=MAX_PIXELS))
        if on_file and isinstance(source, bytes):
            on_file(source)
        return frames[0]

    stored = problem.context(context, read_frame)
    if problem.is_plain:
        return stored
    return problem.named_context(stored) | ({problem.frame: frames[0]} if problem.frame else {})


async def _read_form(http: Request) -> tuple[requests.Request, bytes | None]:
    """One file is the frame. The sensors are one JSON field "context", or a field each."""
    upload, texts = None, []
    await _check_form_is_whole(http)
    async with http.form(max_files=1, max_part_size=MAX_BODY_BYTES) as form:
        for name, value in form.multi_items():
            if isinstance(value, UploadFile):
                upload = await value.read()
            else:
                texts.append((name, value))
    sensors = requests.unique_keys(texts)
    request: requests.Request = (
        {"request_id": sensors.pop("request_id")} if "request_id" in sensors else {}
    )
    if set(sensors) <= {"context", "params"} and sensors.get("params", "")[:1] in ("{", "["):
        request["params"] = requests.parse_json(sensors.pop("params"))
    if list(sensors) == ["context"]:
        return request | {"context": requests.parse_json(sensors["context"])}, upload
    return request | {"context": sensors or []}, upload


async def _check_form_is_whole(http: Request) -> None:
    """The parser would drop an unfinished last part in silence, and that may be the request_id."""
    boundary = parse_options_header(http.headers["content-type"])[1].get(b"boundary")
    if boundary and b"--" + boundary + b"--" not in await http.body():
        raise ValueError("expected the form to end with its closing boundary: it is cut off")


def _with_frame(problem: Problem, sensors: Any, frame: bytes) -> Any:
    if problem.frame is None and not problem.is_plain:
        raise ValueError("context: expected no file, as the study has no frame")
    if sensors in ([], {}):
        return {problem.frame: frame} if problem.frame else frame
    if problem.frame is None or (isinstance(sensors, dict) and problem.frame in sensors):
        raise ValueError("context: expected the frame as a file or as a field, got both")
    if isinstance(sensors, dict):
        return {problem.frame: frame, **sensors}
    return [frame, *sensors] if isinstance(sensors, list) else [frame, sensors]


def _may_hold_frame(context: Any) -> bool:
    values = list(context.values()) if isinstance(context, dict) else context
    if not isinstance(values, list):
        return isinstance(values, bytes)
    return len(values) > _QUICK_VALUES or any(isinstance(value, bytes | list) for value in values)
