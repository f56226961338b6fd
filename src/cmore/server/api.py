"""The routes under /api, for machines and for the page's forms. `openapi` describes them."""

import tempfile
from collections.abc import Awaitable, Callable, Iterator
from pathlib import Path

from fastapi import APIRouter, HTTPException, Request, Response
from fastapi.responses import StreamingResponse

from cmore.protocol import replies, requests
from cmore.server import bodies, jobs, notices, openapi
from cmore.server.limits import MAX_PAGE_TRIALS
from cmore.server.records import record
from cmore.server.responses import json_response
from cmore.server.service import Service
from cmore.server.wording import worded_for
from cmore.study import Study
from cmore.study.served import ServedStudy

_CHUNK_BYTES = 1 << 18  # of a download: small enough that sending one delays no other request
_BYTES = "application/octet-stream"

router = APIRouter()
Endpoint = Callable[[Request, Service], Awaitable[replies.Reply]]


def _route(method: str, path: str) -> Callable[[Endpoint], None]:
    """Register an endpoint whose reply is sent as JSON, with the request's id and warnings."""

    def register(endpoint: Endpoint) -> None:
        async def respond(http: Request) -> Response:
            service: Service = http.app.state.service
            with notices.collected() as warnings:
                reply = await endpoint(http, service)
                if service.stall:
                    notices.add(service.stall)
            warnings += reply.get("warnings", ())  # a status has some of its own
            extra = {"warnings": [worded_for(http, each) for each in warnings]} if warnings else {}
            return json_response(getattr(http.state, "echo", {}) | reply | extra)

        router.add_route(path, respond, [method])

    return register


@_route("POST", "/api/ask")
async def ask(http: Request, service: Service) -> replies.Reply:
    request = await bodies.read_with_context(http, service, "ask")
    return await service.call(bodies.answer_without_paths, "ask", request)


@_route("POST", "/api/tell")
async def tell(http: Request, service: Service) -> replies.Reply:
    return await service.tell(await bodies.read_json(http))


@_route("POST", "/api/predict")
async def predict(http: Request, service: Service) -> replies.Reply:
    request = await bodies.read_with_context(http, service, "predict")
    return await service.call(prediction, request)


@_route("POST", "/api/amend")
async def amend(http: Request, service: Service) -> replies.Reply:
    request = await bodies.read_with_context(http, service, "amend")
    return await service.revise(jobs.answer, "amend", request)


@_route("POST", "/api/front")
async def front(http: Request, service: Service) -> replies.Reply:
    request = await bodies.read_with_context(http, service, "front")
    return await service.search(jobs.answer, "front", request)


@_route("POST", "/api/import")
async def import_sheet(http: Request, service: Service) -> replies.Reply:
    return await service.revise(jobs.add_sheet, await bodies.read_file(http))


@_route("GET", "/api/status")
async def status(http: Request, service: Service) -> replies.Reply:
    if trouble := await service.trouble():
        notices.add(trouble)
    return await service.status(**requests.fields("status", query(http, "answers")))


@_route("GET", "/api/trials")
async def trials(http: Request, service: Service) -> replies.Reply:
    given = query(http, "before", "limit", "pending")
    before = whole_number("before", given["before"]) if "before" in given else None
    limit = whole_number("limit", given.get("limit", str(openapi.PAGE_TRIALS)))
    if limit > MAX_PAGE_TRIALS:
        raise ValueError(f"limit: expected at most {MAX_PAGE_TRIALS}, got {limit}")
    pending = requests.flag("pending", given.get("pending", False))

    def read(study: ServedStudy) -> replies.Reply:
        page = study.page(before=before, limit=limit, pending=pending)
        return {"trials": [record(trial.problem or study.problem, trial) for trial in page]}

    return await service.call(read)


@router.get("/openapi.json")
async def description(http: Request) -> Response:
    service: Service = http.app.state.service
    problem = await service.problem()
    return json_response(await service.compute(openapi.describe, service.study.path.name, problem))


@router.get("/api/download/{name}")
async def download(http: Request, name: str) -> Response:
    service: Service = http.app.state.service
    problem = await service.problem()
    if name not in (names := openapi.policy_files(problem) + openapi.TRIALS_FILES):
        raise HTTPException(404, f"expected one of {', '.join(names)}")
    folder = tempfile.TemporaryDirectory(prefix="cmore-")  # removed once nothing refers to it
    target = Path(folder.name, name)
    saved_as = await service.write_out(jobs.export, target)

    def chunks() -> Iterator[bytes]:
        with folder, target.open("rb") as file:
            while chunk := file.read(_CHUNK_BYTES):
                yield chunk

    headers = _attachment(saved_as) | {"Content-Length": str(target.stat().st_size)}
    return StreamingResponse(chunks(), headers=headers, media_type=_BYTES)


@router.get("/api/sheet/{name}")
async def sheet(http: Request, name: str) -> Response:
    if name not in openapi.SHEET_FILES:
        raise HTTPException(404, f"expected one of {', '.join(openapi.SHEET_FILES)}")
    ends = {key: whole_number(key, text) for key, text in query(http, "first", "last").items()}
    arguments = Path(name).suffix, ends.get("first", 1), ends.get("last")
    data = await http.app.state.service.write_out(jobs.sheet, *arguments)
    return Response(data, headers=_attachment(name), media_type=_BYTES)


def _attachment(name: str) -> dict[str, str]:
    return {"Content-Disposition": f'attachment; filename="{name}"'}


def prediction(study: Study, request: requests.Request) -> replies.Reply:
    """The reply to a `predict`, with a warning if it is only the start."""
    reply = bodies.answer_without_paths(study, "predict", request)
    if "params" not in request and (warning := replies.untrained_warning(study)):
        notices.add(warning)
    return reply


def query(http: Request, *known: str) -> dict[str, str]:
    """The query's parameters, each of which must be `known` and given once."""
    given = requests.unique_keys(http.query_params.multi_items())
    if set(given) - set(known):
        raise ValueError(f"expected only the parameters {', '.join(known)}")
    return given


def whole_number(name: str, text: str) -> int:
    """A number from 1 that SQLite can hold."""
    if not (text.isascii() and text.isdecimal() and len(text) <= 18 and int(text)):
        raise ValueError(f"{name}: expected a whole number from 1, got {text!r:.40}")
    return int(text)
