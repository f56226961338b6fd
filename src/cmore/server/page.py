"""The operator's page: its static files, and the HTML of each view, which its script fetches.

The files hold nothing of the study, so they need no token. Everything under /page does.
"""

import zlib
from functools import cache
from importlib.resources import files
from pathlib import PurePath
from typing import Any

import jinja2
import numpy as np
from fastapi import APIRouter, HTTPException, Request, Response
from fastapi.responses import HTMLResponse

from cmore._util.checks import Array
from cmore.policy.base import Policy
from cmore.problem import Problem
from cmore.problem.printing import format_exact, format_number
from cmore.protocol import requests
from cmore.report.templating import environment, stylesheet
from cmore.server import api, bodies, fields, notices
from cmore.server.limits import MAX_BODY_BYTES
from cmore.server.openapi import TRIALS_FILES, policy_files
from cmore.server.records import record
from cmore.server.responses import json_response
from cmore.server.service import Service
from cmore.study import Study
from cmore.study.served import ServedStudy

_TABLE_ROWS = 25  # about a screen
_PENDING_ROWS = 10  # under the form; the table of trials has the rest
_MAX_SHOWN_DIGITS = 12  # the most that a person types; a longer number is a program's
_MEDIA_TYPES = {".html": "text/html", ".css": "text/css", ".js": "text/javascript"}
_STATIC = {f"/static/{file.name}": file for file in (files("cmore.server") / "static").iterdir()}
PUBLIC = frozenset(["/", "/static/report.css", *_STATIC])

router = APIRouter()


@router.get("/")
async def index() -> Response:
    return await static("index.html")


@router.get("/static/{name}")
async def static(name: str) -> Response:
    if f"/static/{name}" not in PUBLIC:
        raise HTTPException(404)
    content = stylesheet() if name == "report.css" else _STATIC[f"/static/{name}"].read_bytes()
    return Response(content, media_type=_MEDIA_TYPES.get(PurePath(name).suffix))


@router.get("/page/pulse")
async def pulse(http: Request) -> Response:
    """What the page asks for every few seconds, to learn whether anything else has changed."""

    def read(study: ServedStudy) -> dict[str, Any]:
        counts, failure = study.status(), study.update_failure()
        return {
            "name": study.path.name,
            "stamp": study.stamp(),
            "problem": zlib.crc32(study.problem.unseen().to_json().encode()),
            "counts": " · ".join(f"{counts[s]:,} {s}" for s in ("completed", "failed", "pending")),
            "trouble": failure and f"Results are stored, but learning has stopped: {failure}",
        }

    return json_response(await _service(http).call(read))


@router.get("/page/run")
async def run(http: Request) -> Response:
    problem = await _service(http).call(lambda study: study.problem)
    return _render("run.html", form=fields.context_form(problem))


@router.get("/page/lookup")
async def lookup(http: Request) -> Response:
    problem = await _service(http).call(lambda study: study.problem)
    return _render("lookup.html", form=fields.context_form(problem), files=policy_files(problem))


@router.post("/page/prediction")
async def prediction(http: Request) -> Response:
    def read(study: Study, request: requests.Request) -> list[fields.Setting]:
        params = api.prediction(study, request)["params"]
        return fields.settings(study.problem, params)

    with notices.collected() as warnings:
        request = await bodies.read_with_context(http, _service(http), "predict")
        settings = await _service(http).call(read, request)
    return _render("prediction.html", settings=settings, warnings=warnings)


@router.get("/page/watch")
async def watch() -> Response:
    return _render("answers.html")


@router.get("/page/answers")
async def answers(http: Request) -> Response:
    return HTMLResponse(await _service(http).watch())


@router.get("/page/trials")
@router.get("/page/trials/{before}")
async def trials(http: Request) -> Response:
    return _render("trials.html", before=_before(http), files=TRIALS_FILES)


@router.get("/page/table")
@router.get("/page/table/{before}")
async def table(http: Request) -> Response:
    before = _before(http)
    problem, rows, total = await _service(http).call(_rows, before, _TABLE_ROWS, False)
    newer = before + _TABLE_ROWS if before and before <= total else None
    return _render("table.html", problem=problem, rows=rows, total=total, newer=newer)


@router.get("/page/pending")
async def pending(http: Request) -> Response:
    _, rows, _ = await _service(http).call(_rows, None, _PENDING_ROWS, True)
    n_pending = (await _service(http).call(Study.status))["pending"]
    return _render("pending.html", rows=rows, n_older=n_pending - len(rows))


@router.get("/page/trial/{number}")
async def trial(http: Request) -> Response:
    service, number = _service(http), api.whole_number("trial", http.path_params["number"])
    problem, shown = await service.call(_trial, number)
    picture = None
    if problem.picture_shape:
        policy, whole = await service.call(lambda study: (study.policy, study.trial(number)))
        picture = await service.decode(_picture, policy, problem, whole.context)
    return _render("trial.html", **shown, problem=problem, picture=picture)


def _trial(study: ServedStudy, number: int) -> tuple[Problem, dict[str, Any]]:
    found = study.trial(number, frame=False)
    problem = found.problem or study.problem
    return problem, {
        "trial": record(problem, found),
        "settings": fields.settings(problem, found.params),
        "results": fields.result_fields(problem, found, study.n_outcomes),
        "params": fields.param_fields(problem, found.params),
        "amendments": study.amendments_of(number),
    }


def _picture(policy: Policy, problem: Problem, context: Array) -> dict[str, Any] | None:
    """A trial's frame as the report draws it, with the policy's keypoints."""
    from cmore.report.frames import Viewer  # slow to import, and only cameras need it

    viewer = Viewer.of(policy, problem)
    if viewer is None or np.isnan(context[: problem.frame_size or None]).any():
        return None  # a logged failure may have no frame
    return {"jpeg": viewer.jpeg(problem.encode_contexts(context)), "has_rings": viewer.n_keypoints}


def _rows(
    study: ServedStudy, before: int | None, limit: int, pending: bool
) -> tuple[Problem, list[dict[str, Any]], int]:
    """The problem, a page of trials with their settings as text, and the newest trial's number."""
    page = study.page(before=before, limit=limit, pending=pending)
    problem = (page and page[0].problem) or study.problem
    rows = [record(problem, each) | {"settings": problem.printed(each.params)} for each in page]
    return problem, rows, max((each.id for each in study.page(limit=1)), default=0)


def _service(http: Request) -> Service:
    return http.app.state.service


def _before(http: Request) -> int | None:
    given = http.path_params.get("before")
    return None if given is None else api.whole_number("before", given)


def _render(template: str, **values: Any) -> Response:
    return HTMLResponse(_templates().get_template(template).render(values))


@cache
def _templates() -> jinja2.Environment:
    templates = environment("cmore.server")
    templates.filters["shown"] = _shown
    templates.globals.update(reward_name=fields.reward_name, max_bytes=MAX_BODY_BYTES)
    return templates


def _shown(value: Any) -> str:
    """A reading or a result: in full if a person could have typed it, else to six digits."""
    if value is None:
        return "–"
    if not isinstance(value, float):
        return str(value)
    exact = format_exact(value)
    return exact if len(exact) <= _MAX_SHOWN_DIGITS else format_number(value, abs(value) / 100)
