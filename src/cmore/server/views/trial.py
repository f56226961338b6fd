"""One trial's view: its settings, the form for its result, and its corrections."""

import zlib
from dataclasses import replace
from typing import Any

import numpy as np
from fastapi import APIRouter, Request, Response
from numpy.typing import ArrayLike

from cmore._util.checks import Array
from cmore.answers.wording import units_of, with_unit
from cmore.problem import Problem
from cmore.protocol import requests
from cmore.server import api, bodies, fields, notices, outdated
from cmore.server.records import record
from cmore.server.rendering import picture, render, service_of
from cmore.server.responses import json_response
from cmore.server.views.run import context_form
from cmore.study import Trial
from cmore.study.checks.surprises import Doubts
from cmore.study.served import ServedStudy

_OUTLINE_POINTS = 300  # of a vector's outline: one for each pixel of a phone's width

router = APIRouter()


@router.get("/page/trial/{number}")
async def trial(http: Request) -> Response:
    service, number = service_of(http), api.whole_number("trial", http.path_params["number"])
    problem, shown = await service.call(read, number)
    frame = None
    if problem.picture_shape:
        policy, whole = await service.call(lambda study: (study.policy, study.trial(number)))
        frame = await service.compute(picture, policy, problem, whole.context)
    form = context_form(service, problem, shown["trial"]["context"])
    return render(
        "trial.html", **shown, **form, problem=problem, picture=frame, version=version(shown)
    )


@router.post("/page/doubts")
async def doubts(http: Request) -> Response:
    """For the body of a `tell`, a question on each value that is far from the trial's forecast.

    Nothing is stored.
    """
    request = requests.fields("tell", await bodies.read_json(http))
    with notices.collected():  # the `tell` itself will give these warnings
        return json_response({"doubts": await service_of(http).call(_doubts, request)})


def read(study: ServedStudy, number: int) -> tuple[Problem, dict[str, Any]]:
    """A trial's problem, and what its template shows."""
    found = study.trial(number, frame=False)
    problem, context = found.problem or study.problem, found.named_context
    shown, conflicts = settings(problem, found, fields.spans_of(study)), []
    if found.status == "pending":
        conflicts = list(outdated.conflicts(problem, found.params, study.policy_bounds()))
    return problem, {
        "trial": record(problem, found),
        "units": units_of(problem),
        "vectors": {s.name: _outline(context[s.name]) for s in problem.sensors if s.size},
        "settings": shown,
        "conflicts": conflicts,
        "has_corrected_context": found.has_corrected_context,
        "forecast": (forecast := found.forecast),
        "expected": fields.expected(problem, forecast, context) if forecast else [],
        "results": fields.result_fields(problem, found, study.n_outcomes),
        "params": fields.param_fields(problem, shown),
        "amendments": study.amendments_of(number),
    }


def version(shown: dict[str, Any]) -> int:
    """A checksum of a trial's view. It leaves out the settings' digits, which updates change."""
    parts = [shown[key] for key in ("trial", "vectors", "conflicts", "results")]
    return zlib.crc32(repr(parts).encode())


def settings(problem: Problem, found: Trial, spans: ArrayLike) -> list[fields.Setting]:
    """A trial's parameters as the operator reads them."""
    return fields.settings(problem, found.params, spans, were_run=found.status != "pending")


def _doubts(study: ServedStudy, request: requests.Request) -> dict[str, str]:
    """The questions, by the names of the form's inputs."""
    found = study.trial(request["trial"], frame=False)
    problem, reward = found.problem or study.problem, request.get("reward")
    if (forecast := found.forecast) is None:
        return {}
    outcomes = problem.outcomes(request["outcomes"]) if "outcomes" in request else None
    found = replace(
        found, outcomes=outcomes, reward=reward if type(reward) in (int, float) else None
    )
    if "params" in request:
        found = replace(found, asked=forecast.params)
    units, questions = units_of(problem), {}
    for name, value, low, high, is_forecast in Doubts(study.path).of(found):
        is_outcome, unit = name in found.named_outcomes, units.get(name)
        field = f"outcomes:{name}" if is_outcome else f"reward:{fields.reward_name(problem)}"
        ends = " to ".join(fields.range_end(end, low, high) for end in (low, high))
        questions[field] = (
            f"Is {with_unit(fields.value_text(value), unit)} right? "
            f"{'The forecast was' if is_forecast else 'The other trials had'} "
            f"{with_unit(ends, unit)}."
        )
    return questions


def _outline(values: Array | None) -> str | None:
    """A vector as the points of an SVG polyline in a square of 100. None if it is missing."""
    if values is None:
        return None
    at = np.flatnonzero(~np.isnan(values))
    at = at[:: -(-len(at) // _OUTLINE_POINTS)]
    x, y = at / max(len(values) - 1, 1), (values[at].max() - values[at]) / (np.ptp(values[at]) or 1)
    return " ".join(f"{100 * a:.1f},{100 * b:.0f}" for a, b in zip(x, y, strict=True))
