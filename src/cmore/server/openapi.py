"""The OpenAPI description. It is made for each request, so that it follows `cmore configure`."""

from typing import Any

from pydantic.json_schema import GenerateJsonSchema, models_json_schema

from cmore import __version__
from cmore.answers.scores import has_front
from cmore.problem import Problem
from cmore.server import schemas
from cmore.server.limits import MAX_BODY_BYTES, MAX_PAGE_TRIALS, MAX_PIXELS

PAGE_TRIALS = 50  # in a reply, unless the request says how many
TRIALS_FILES = ["trials.csv", "trials.xlsx"]
SHEET_FILES = ["sheet.xlsx", "sheet.csv"]
_REFERENCE = "#/components/schemas/{model}"
_SUMMARIES = {
    "ask": "Start a trial, or with count or contexts a batch, and get the parameters to try.",
    "tell": "Store a trial's result. The reply means that it is on disk.",
    "predict": "Get the best known parameters, with no exploration and no trial.",
    "front": "Get the settings along the Pareto front of several goals, in one context.",
    "status": "Count the trials. With answers: is it learning, what should I set, should I stop?",
    "trials": "List trials, newest first, without their frames and vectors.",
    "amend": "Correct, drop or annotate a trial. The reply waits until that is learned.",
    "download": "The policy or the trials as a file. Trials with frames come as a .zip file.",
    "sheet": "A run sheet of the trials that wait, with empty columns for their results.",
    "import": "Store the results on a run sheet, which is the body or a form's only file.",
}
_FILE: dict[str, Any] = {"application/octet-stream": {}}
_FLAG, _COUNT = {"type": "boolean"}, {"type": "integer", "minimum": 1}
_QUERIES: dict[str, dict[str, Any]] = {
    "status": {"answers": _FLAG},
    "sheet": {"first": _COUNT, "last": _COUNT},
    "trials": {
        "before": _COUNT | {"description": "Only trials with a lower number."},
        "limit": _COUNT | {"maximum": MAX_PAGE_TRIALS, "default": PAGE_TRIALS},
        "pending": _FLAG,
    },
}
_ERRORS = {
    "400": "Bad input. Nothing changed.",
    "401": "The token is missing or wrong.",
    "403": "The request came from another site's page, or names another host.",
    "404": "There is no such route or download.",
    "409": "An unknown trial, another result for one, or another context for a request_id.",
    "413": f"A body over {MAX_BODY_BYTES:,} bytes, or a picture over {MAX_PIXELS:,} pixels.",
    "503": "The system failed, as with a full disk or a held lock. Repeat the request.",
}


class _Generator(GenerateJsonSchema):
    """Leaves out made-up titles, and the defaults that only mark a field as optional."""

    def field_title_should_be_set(self, schema: Any) -> bool:
        return False

    def default_schema(self, schema: Any) -> dict[str, Any]:
        return self.generate_inner(schema["schema"])


def describe(name: str, problem: Problem) -> dict[str, Any]:
    """The whole document, for the study of this name."""
    models: list[schemas.Model] = [schemas.Error, *schemas.models(problem).values()]
    _, found = models_json_schema(
        [(model, "validation") for model in models],
        ref_template=_REFERENCE,
        schema_generator=_Generator,
    )
    paths = {f"/api/{call}": _path(call, found["$defs"]) for call in _SUMMARIES}
    for call, names in (("download", policy_files(problem) + TRIALS_FILES), ("sheet", SHEET_FILES)):
        route = paths[f"/api/{call}/{{name}}"] = paths.pop(f"/api/{call}")
        schema = {"enum": names}
        route["parameters"] = [{"name": "name", "in": "path", "required": True, "schema": schema}]
        route["get"]["responses"]["200"]["content"] = _FILE
    if not has_front(problem):
        del paths["/api/front"]
    advice = "Ask before each trial, and tell after it. Repeating a call is safe."
    return {
        "openapi": "3.1.0",
        "info": {"title": f"cmore: {name}", "version": __version__, "description": advice},
        "security": [{"token": []}],
        "paths": paths,
        "components": {
            "securitySchemes": {"token": {"type": "http", "scheme": "bearer"}},
            "schemas": found["$defs"],
        },
    }


def policy_files(problem: Problem) -> list[str]:
    """The downloads of the policy. Bare arrays cannot hold a problem's names, scales and steps."""
    return ["policy.py", "policy.npz"] if problem.is_plain else ["policy.py"]


def _path(call: str, models: dict[str, Any]) -> dict[str, Any]:
    """A call is a POST if there is a model for its body, and otherwise a GET."""

    def content(model: str, media_type: str = "application/json") -> dict[str, Any]:
        schema = {"$ref": _REFERENCE.format(model=model)}
        return {media_type: {"schema": schema}} if model in models else {}

    name = call.title()
    responses = {"200": {"description": "Done.", "content": content(f"{name}Reply")}}
    responses |= {s: {"description": t, "content": content("Error")} for s, t in _ERRORS.items()}
    operation = {"operationId": call, "summary": _SUMMARIES[call], "responses": responses}
    body = content(name) | content(f"{name}Form", "multipart/form-data")
    if body := _FILE if call == "import" else body:
        return {"post": operation | {"requestBody": {"required": True, "content": body}}}
    query = [{"name": n, "in": "query", "schema": s} for n, s in _QUERIES.get(call, {}).items()]
    return {"get": operation | {"parameters": query}}
