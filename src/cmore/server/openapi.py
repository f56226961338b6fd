"""The OpenAPI description. It is made for each request, so that it follows `cmore configure`."""

import math

from cmore import __version__
from cmore.problem import Problem
from cmore.server import schemas
from cmore.server.limits import MAX_BODY_BYTES, MAX_PAGE_TRIALS, MAX_PIXELS
from cmore.server.schemas import COUNT, FLAG, REQUEST_ID, TEXT, TRIAL, Schema
from cmore.study import Study

PAGE_TRIALS = 50  # in a reply, unless the request says how many
TRIALS_FILES = ["trials.csv", "trials.xlsx"]
_ERRORS = {
    "400": "Bad input. Nothing changed.",
    "401": "The token is missing or wrong.",
    "403": "The request came from another site's page, or names another host.",
    "404": "There is no such route or download.",
    "409": "An unknown trial, another result for one, or another context for a request_id.",
    "413": f"A body over {MAX_BODY_BYTES:,} bytes, or a picture over {MAX_PIXELS:,} pixels.",
    "503": "The system failed, as with a full disk or a held lock. Repeat the request.",
}


def describe(study: Study) -> Schema:
    """The whole document."""
    error = schemas.reply({"error": TEXT, "code": {"enum": [2, 3, 4]}})
    return {
        "openapi": "3.1.0",
        "info": {
            "title": f"cmore: {study.path.name}",
            "version": __version__,
            "description": "Ask before each rollout, and tell after it. Repeating a call is safe.",
        },
        "security": [{"token": []}],
        "paths": _rollout_paths(study.problem) | _record_paths(study.problem),
        "components": {
            "securitySchemes": {"token": {"type": "http", "scheme": "bearer"}},
            "schemas": {"Error": error},
        },
    }


def policy_files(problem: Problem) -> list[str]:
    """The downloads of the policy. Bare arrays cannot hold a problem's names, scales and steps."""
    return ["policy.py", "policy.npz"] if problem.is_plain else ["policy.py"]


def _rollout_paths(problem: Problem) -> Schema:
    settings = schemas.settings(problem)
    told = schemas.reply({"trial": TRIAL, "status": {"enum": ["completed", "failed", "dropped"]}})
    return {
        "/api/ask": _post(
            "ask",
            "Start a trial, and get the parameters to try.",
            _context_body(problem, {"request_id": REQUEST_ID}),
            schemas.reply({"trial": TRIAL} | settings),
        ),
        "/api/tell": _post(
            "tell",
            "Store a trial's result. The reply means that it is on disk.",
            _json(schemas.tell(problem)),
            told,
        ),
        "/api/predict": _post(
            "predict",
            "Get the best known parameters, with no exploration and no trial.",
            _context_body(problem, {}),
            schemas.reply(settings),
        ),
    }


def _record_paths(problem: Problem) -> Schema:
    counts = dict.fromkeys(("completed", "pending", "failed", "updates"), COUNT)
    details: dict[str, Schema] = {
        "answers": {"type": ["object", "null"]},
        "outcomes": {"type": "object"},
        "violations": COUNT,
    }
    limit = TRIAL | {"maximum": MAX_PAGE_TRIALS, "default": PAGE_TRIALS, "description": "How many."}
    before = TRIAL | {"description": "Only trials with a lower number."}
    files = {"enum": policy_files(problem) + TRIALS_FILES}
    name = {"name": "name", "in": "path", "required": True, "schema": files}
    return {
        "/api/status": _get(
            "status",
            "Count the trials. With answers: is it learning, what should I set, should I stop?",
            _query(answers=FLAG),
            _json(schemas.reply(counts | details, optional=details)),
        ),
        "/api/trials": _get(
            "trials",
            "List trials, newest first, without their frames.",
            _query(before=before, limit=limit, pending=FLAG),
            _json(schemas.reply({"trials": schemas.array(schemas.trial(problem))})),
        ),
        "/api/amend": _post(
            "amend",
            "Correct or drop a trial. The reply comes once the trials are learned again.",
            _json(schemas.amend(problem)),
            schemas.reply({"trial": TRIAL, "amendment": {"type": ["object", "null"]}}),
        ),
        "/api/download/{name}": _get(
            "download",
            "The policy or the trials as a file. Trials with frames come as a .zip file.",
            [name],
            {"application/octet-stream": {}},
        ),
    }


def _context_body(problem: Problem, more: dict[str, Schema]) -> Schema:
    needed = ["context"] if math.prod(problem.stored_shape) else []
    content = _json(schemas.request({"context": schemas.context(problem)} | more, needed))
    if problem.frame or problem.picture_shape:
        sensors = schemas.sensors(problem) if problem.frame else {}
        parts = {
            "frame": {"type": "string", "format": "binary"},
            "context": schemas.closed(sensors, schemas.needed(problem)),
        }
        form = schemas.closed(parts | more, parts if schemas.needed(problem) else ["frame"])
        content["multipart/form-data"] = {"schema": form}
    return content


def _post(name: str, summary: str, body: Schema, reply: Schema) -> Schema:
    request = {"requestBody": {"required": True, "content": body}}
    return {"post": _operation(name, summary, _json(reply)) | request}


def _get(name: str, summary: str, parameters: list[Schema], content: Schema) -> Schema:
    return {"get": _operation(name, summary, content) | {"parameters": parameters}}


def _operation(name: str, summary: str, content: Schema) -> Schema:
    error = _json({"$ref": "#/components/schemas/Error"})
    errors = {status: {"description": text, "content": error} for status, text in _ERRORS.items()}
    responses = {"200": {"description": "Done.", "content": content}, **errors}
    return {"operationId": name, "summary": summary, "responses": responses}


def _query(**parameters: Schema) -> list[Schema]:
    return [{"name": name, "in": "query", "schema": schema} for name, schema in parameters.items()]


def _json(schema: Schema) -> Schema:
    return {"application/json": {"schema": schema}}
