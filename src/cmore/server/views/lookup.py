"""The Look up view: the best setting for a context, a what-if, and the Pareto front."""

from typing import Any

from fastapi import APIRouter, Request, Response
from fastapi.responses import HTMLResponse

from cmore.answers.scores import has_front
from cmore.protocol import requests
from cmore.server import bodies, fields, jobs, notices, outdated
from cmore.server.contexts import without_paths
from cmore.server.openapi import policy_files
from cmore.server.rendering import render, service_of
from cmore.server.views.run import context_form
from cmore.study import Study

router = APIRouter()


@router.get("/page/lookup")
async def lookup(http: Request) -> Response:
    problem = await (service := service_of(http)).problem()
    return render("lookup.html", **context_form(service, problem), files=policy_files(problem))


@router.post("/page/prediction")
async def prediction(http: Request) -> Response:
    """The best setting, or with `params` or `hold` the part of the view that a what-if changes."""
    with notices.collected() as warnings:
        request = await bodies.read_with_context(http, service_of(http), "predict")
        shown = await service_of(http).call(_forecasts, request)
    if "params" in request or "hold" in request:
        return render("what_if.html", **shown, is_held="hold" in request)
    reason = (shown["forecast"].reason or "").lower()
    others = [each for each in warnings if each.lower() not in reason]
    return render("prediction.html", **shown, warnings=others)


@router.post("/page/front")
async def front(http: Request) -> Response:
    request = await bodies.read_with_context(http, service_of(http), "front")
    return HTMLResponse(await service_of(http).draw(jobs.front, request))


def _forecasts(study: Study, request: requests.Request) -> dict[str, Any]:
    problem = study.problem
    given = without_paths(problem, "predict", request)
    context, found = given["context"], study.forecast(**given)
    readings = context if isinstance(context, dict) else {}
    best = study.forecast(context) if len(given) > 1 else found
    settings = fields.settings(problem, found.params, fields.spans_of(study))
    return {
        "settings": settings,
        "forecast": found,
        "expected": fields.expected(problem, found, readings),
        "best": {each.name: each.mean for each in fields.expected(problem, best, readings)},
        "variables": fields.tuned_fields(problem, "params", settings),
        "conflicts": [
            c.replace(" now ", " ", 1) for c in outdated.conflicts(problem, found.params, None)
        ],
        "has_front": has_front(problem),
    }
