"""The operator's page: its static files, and the HTML of each view, which its script fetches.

The files hold nothing of the study, so they need no token. Everything under /page does.
"""

import zlib
from importlib.resources import files
from pathlib import PurePath
from typing import Any

from fastapi import APIRouter, HTTPException, Request, Response
from fastapi.responses import HTMLResponse
from numpy.typing import ArrayLike

from cmore.problem import Problem
from cmore.protocol import requests
from cmore.report.templating import stylesheet
from cmore.server import api, bodies, fields, notices, outdated, wording
from cmore.server.openapi import TRIALS_FILES, policy_files
from cmore.server.records import record
from cmore.server.rendering import picture, render
from cmore.server.responses import json_response
from cmore.server.service import Service
from cmore.study import Study, Trial
from cmore.study.served import ServedStudy

_TABLE_ROWS = 25  # about a screen
_PENDING_ROWS = 10  # under the form; the table of trials has the rest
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
    """What the page asks for every few seconds, to learn whether anything else has changed.

    With `?trial=N` it also has that trial's version, which changes whenever its view would.
    """
    given, service = api.query(http, "trial"), _service(http)

    def read(study: ServedStudy) -> dict[str, Any]:
        counts = study.status()
        return {
            "name": study.path.name,
            "stamp": study.stamp(),
            "problem": zlib.crc32(study.problem.unseen().to_json().encode()),
            "counts": " · ".join(f"{counts[s]:,} {s}" for s in ("completed", "failed", "pending")),
        }

    reply, trouble = await service.call(read), await service.trouble()
    if given:
        _, shown = await service.call(_trial, api.whole_number("trial", given["trial"]))
        reply["version"] = _version(shown)
    return json_response(reply | {"trouble": trouble and wording.for_page(trouble)})


@router.get("/page/run")
async def run(http: Request) -> Response:
    return await _with_context_form(http, "run.html")


@router.get("/page/lookup")
async def lookup(http: Request) -> Response:
    return await _with_context_form(http, "lookup.html")


@router.post("/page/prediction")
async def prediction(http: Request) -> Response:
    def read(study: Study, request: requests.Request) -> dict[str, Any]:
        problem = study.problem
        context = bodies.context_without_paths(problem, request)
        found = study.forecast(context, request.get("params"))
        return {
            "settings": fields.settings(problem, found.params, fields.spans_of(study)),
            "forecast": found,
            "expected": fields.expected(
                problem, found, context if isinstance(context, dict) else {}
            ),
        }

    with notices.collected() as warnings:
        request = await bodies.read_with_context(http, _service(http), "predict")
        shown = await _service(http).call(read, request)
    reason = (shown["forecast"].reason or "").lower()
    others = [each for each in warnings if each.lower() not in reason]
    return render("prediction.html", **shown, warnings=others)


@router.get("/page/watch")
async def watch() -> Response:
    return render("answers.html")


@router.get("/page/answers")
async def answers(http: Request) -> Response:
    return HTMLResponse(wording.with_views(await _service(http).watch()))


@router.get("/page/trials")
@router.get("/page/trials/{before}")
async def trials(http: Request) -> Response:
    return render("trials.html", before=_before(http), files=TRIALS_FILES)


@router.get("/page/table")
@router.get("/page/table/{before}")
async def table(http: Request) -> Response:
    def read(study: ServedStudy) -> tuple[Problem, list[Trial], ArrayLike, int]:
        problem, found = _page(study, before, _TABLE_ROWS)
        total = max((each.id for each in study.page(limit=1)), default=0)
        return problem, found, fields.spans_of(study), total

    service, before = _service(http), _before(http)
    return await service.compute(_table, *await service.call(read), before)


@router.get("/page/pending")
async def pending(http: Request) -> Response:
    problem, found = await _service(http).call(_page, None, _PENDING_ROWS, True)
    n_older = (await _service(http).call(Study.status))["pending"] - len(found)
    return render("pending.html", rows=[record(problem, each) for each in found], n_older=n_older)


@router.get("/page/trial/{number}")
async def trial(http: Request) -> Response:
    service, number = _service(http), api.whole_number("trial", http.path_params["number"])
    problem, shown = await service.call(_trial, number)
    frame = None
    if problem.picture_shape:
        policy, whole = await service.call(lambda study: (study.policy, study.trial(number)))
        frame = await service.compute(picture, policy, problem, whole.context)
    return render("trial.html", **shown, problem=problem, picture=frame, version=_version(shown))


async def _with_context_form(http: Request, template: str) -> Response:
    service = _service(http)
    problem = await service.call(lambda study: study.problem)
    ratios = problem.picture_shape and service.proportions.expected(problem.picture_shape)
    form = fields.context_form(problem)
    return render(template, form=form, ratios=ratios, files=policy_files(problem))


def _trial(study: ServedStudy, number: int) -> tuple[Problem, dict[str, Any]]:
    found = study.trial(number, frame=False)
    problem = found.problem or study.problem
    settings = _settings(problem, found, fields.spans_of(study))
    conflicts = []
    if found.status == "pending":
        conflicts = list(outdated.conflicts(problem, found.params, study.policy_bounds()))
    return problem, {
        "trial": record(problem, found),
        "settings": settings,
        "conflicts": conflicts,
        "forecast": (forecast := found.forecast),
        "expected": fields.expected(problem, forecast, found.named_context) if forecast else [],
        "results": fields.result_fields(problem, found, study.n_outcomes),
        "params": fields.param_fields(settings),
        "amendments": study.amendments_of(number),
    }


def _version(shown: dict[str, Any]) -> int:
    """A checksum of a trial's view. It leaves out the settings' digits, which updates change."""
    return zlib.crc32(repr([shown[key] for key in ("trial", "conflicts", "results")]).encode())


def _settings(problem: Problem, trial: Trial, spans: ArrayLike) -> list[fields.Setting]:
    return fields.settings(problem, trial.params, spans, were_run=trial.status != "pending")


def _page(
    study: ServedStudy, before: int | None, limit: int, pending: bool = False
) -> tuple[Problem, list[Trial]]:
    found = study.page(before=before, limit=limit, pending=pending)
    return (found and found[0].problem) or study.problem, found


def _table(
    problem: Problem, found: list[Trial], spans: ArrayLike, total: int, before: int | None
) -> Response:
    rows = [record(problem, t) | {"settings": _settings(problem, t, spans)} for t in found]
    newer = before + _TABLE_ROWS if before and before <= total else None
    return render("table.html", problem=problem, rows=rows, total=total, newer=newer)


def _service(http: Request) -> Service:
    return http.app.state.service


def _before(http: Request) -> int | None:
    given = http.path_params.get("before")
    return None if given is None else api.whole_number("before", given)
