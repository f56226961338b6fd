"""The operator's page: its static files, and the HTML of each view, which its script fetches.

The files hold nothing of the study, so they need no token. Everything under /page does.
"""

import zlib
from importlib.resources import files
from pathlib import PurePath
from typing import Any

from fastapi import APIRouter, HTTPException, Request, Response
from fastapi.responses import HTMLResponse

from cmore.report.templating import stylesheet
from cmore.server import api, jobs, wording
from cmore.server.rendering import render, service_of
from cmore.server.responses import json_response
from cmore.server.views import lookup, run, table, trial
from cmore.study.served import ServedStudy

_MEDIA_TYPES = {".html": "text/html", ".css": "text/css", ".js": "text/javascript"}
_STATIC = {f"/static/{file.name}": file for file in (files("cmore.server") / "static").iterdir()}
PUBLIC = frozenset(["/", "/static/report.css", *_STATIC])

router = APIRouter()
ROUTERS = (router, run.router, trial.router, lookup.router, table.router)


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
    given, service = api.query(http, "trial"), service_of(http)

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
        _, shown = await service.call(trial.read, api.whole_number("trial", given["trial"]))
        reply["version"] = trial.version(shown)
    return json_response(reply | {"trouble": trouble and wording.for_page(trouble)})


@router.get("/page/watch")
async def watch() -> Response:
    return render("live.html", tab="watch", source="answers", waiting="Working out the answers…")


@router.get("/page/machine")
async def machine() -> Response:
    return render("live.html", tab="machine", source="responses", waiting="Drawing the machine…")


@router.get("/page/answers")
async def answers(http: Request) -> Response:
    return HTMLResponse(wording.with_views(await service_of(http).view(jobs.watch)))


@router.get("/page/responses")
async def responses(http: Request) -> Response:
    return HTMLResponse(wording.with_views(await service_of(http).view(jobs.machine)))
