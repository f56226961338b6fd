"""A request's body as the protocol's fields: JSON, or a form that uploads frames and vectors."""

from functools import partial
from typing import Any

from python_multipart.multipart import parse_options_header
from starlette.datastructures import UploadFile
from starlette.requests import Request

from cmore._util.contexts import Shape
from cmore.problem import Problem
from cmore.problem.labels import by_name
from cmore.protocol import replies, requests
from cmore.server.contexts import without_paths
from cmore.server.limits import MAX_BODY_BYTES, MAX_FILES
from cmore.server.service import Service
from cmore.study import Study

_QUICK_VALUES = 1_000  # a list or a text up to this long is read faster than threads change
_JSON_FIELDS = ("params", "hold", "shared")  # of a form, beside "context"


async def read_json(http: Request) -> requests.Request:
    """The body as JSON whatever its declared type, which many small clients cannot set.

    Its "id" is kept aside as `http.state.echo`, for the reply or the error.
    """
    request = requests.parse(await http.body() or "{}")
    if "id" in request:
        http.state.echo = {"id": request.pop("id")}
    return request


async def read_file(http: Request) -> bytes:
    """One file: the only one of a form, or else the whole body."""
    if not _is_form(http):
        return await http.body()
    files = (await _read_parts(http))[1]
    if len(files) != 1:
        raise ValueError(f"expected one file in the form, got {len(files)}")
    return files[0][1]


async def read_with_context(http: Request, service: Service, op: str) -> requests.Request:
    """The fields of a call that takes a context, with any frame or vector already read."""
    if _is_form(http) and op != "amend":
        texts, files = await _read_parts(http)
        request = _form_fields(await service.problem(), texts, files)
    else:
        request = await read_json(http)
    request = requests.fields(op, request)
    if op != "amend" and "contexts" not in request:
        request.setdefault("context", [])
    if "contexts" in request or _is_large(request.get("context")):
        problem, pictures = await service.problem(), list[tuple[bytes, Shape]]()
        request = await service.compute(without_paths, problem, op, request, pictures.append)
        check = partial(service.proportions.check, remember=op == "ask")
        for picture, shape in pictures if problem.picture_shape else ():
            await service.compute(check, picture, shape)
    return request


def answer_without_paths(study: Study, op: str, request: requests.Request) -> replies.Reply:
    """Answer a request from the network that has a context."""
    return requests.answer(study, op, without_paths(study.problem, op, request))


def _is_form(http: Request) -> bool:
    return http.headers.get("content-type", "").lower().startswith("multipart/form-data")


async def _read_parts(http: Request) -> tuple[list[tuple[str, str]], list[tuple[str, bytes]]]:
    """A form's texts and its files, each with the name of its field."""
    texts, files = [], []
    await _check_form_is_whole(http)
    async with http.form(max_files=MAX_FILES, max_part_size=MAX_BODY_BYTES) as form:
        for name, value in form.multi_items():
            if isinstance(value, UploadFile):
                files.append((name, await value.read()))
            else:
                texts.append((name, value))
    return texts, files


async def _check_form_is_whole(http: Request) -> None:
    """The parser would drop an unfinished last part in silence, and that may be the request_id."""
    boundary = parse_options_header(http.headers["content-type"])[1].get(b"boundary")
    if boundary and b"--" + boundary + b"--" not in await http.body():
        raise ValueError("expected the form to end with its closing boundary: it is cut off")


def _form_fields(
    problem: Problem, texts: list[tuple[str, str]], files: list[tuple[str, bytes]]
) -> requests.Request:
    """The sensors are one JSON field "context", or a field each. A sensor may have any name."""
    sensors, request = requests.unique_keys(texts), dict[str, Any]()
    is_one_field = "context" in sensors and "context" not in problem.context_names
    for name in ("request_id", "count", *_JSON_FIELDS):
        if name in sensors and (is_one_field or name not in problem.context_names):
            text = sensors.pop(name)
            request[name] = requests.parse_json(text) if name in _JSON_FIELDS else text
    context = requests.parse_json(sensors["context"]) if list(sensors) == ["context"] else sensors
    return request | {"context": _with_files(problem, context or [], files)}


def _with_files(problem: Problem, context: Any, files: list[tuple[str, bytes]]) -> Any:
    """A file is the frame or vector that its field names, or else the only frame or vector."""
    vectors = [sensor.name for sensor in problem.sensors if sensor.size]
    takes_frame = problem.frame is not None or problem.is_plain
    default = problem.frame if takes_frame or len(vectors) != 1 else vectors[0]
    if problem.more_frames:
        vectors, takes_frame, default = [*problem.frames, *vectors], False, None
    named = {name if name in vectors else default: data for name, data in files}
    if None in named and not takes_frame:
        wanted = f"a file's field to be named {' or '.join(vectors)}"
        raise ValueError(
            f"context: expected {wanted if vectors else 'no file, as the study has no frame'}"
        )
    if len(named) < len(files):
        raise ValueError("context: expected one file for a frame or a vector, got several")
    if not named:
        return context
    if None in named and context == []:
        return named[None]
    if None in named or (isinstance(context, dict) and set(named) & set(context)):
        raise ValueError("context: expected a frame or a vector as a file or as a field, got both")
    if not isinstance(context, dict):
        rest = [name for name in (*problem.frames, *problem.context_names) if name not in named]
        context = by_name("context", context, rest) if context != [] else {}
    return named | context


def _is_large(context: Any) -> bool:
    """Whether a context may hold a frame or a vector."""
    values = list(context.values()) if isinstance(context, dict) else context
    values = values if isinstance(values, list) else [values]
    return len(values) > _QUICK_VALUES or any(
        isinstance(value, bytes | list) or (isinstance(value, str) and len(value) > _QUICK_VALUES)
        for value in values
    )
