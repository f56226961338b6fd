"""The Run view: ask for one trial or for a batch, and find the trials that wait."""

import math

from fastapi import APIRouter, Request, Response

from cmore.answers.wording import units_of
from cmore.problem import Problem
from cmore.readers.vector_files import read_vector_file
from cmore.server import api, bodies, fields
from cmore.server.records import record
from cmore.server.rendering import render, service_of
from cmore.server.responses import json_response
from cmore.server.selection import Selection
from cmore.server.service import Service
from cmore.study.served import ServedStudy

_PENDING_ROWS = 10  # under the form; the table of trials has the rest

router = APIRouter()


@router.get("/page/run")
async def run(http: Request) -> Response:
    problem = await (service := service_of(http)).problem()
    holds = fields.tuned_fields(problem, "hold")
    return render("run.html", **context_form(service, problem), holds=holds)


@router.get("/page/pending")
async def pending(http: Request) -> Response:
    def read(study: ServedStudy) -> dict[str, object]:
        found = study.page(limit=_PENDING_ROWS, pending=True)
        problem = (found and found[0].problem) or study.problem
        return {
            "rows": [record(problem, each) for each in found],
            "units": units_of(problem),
            "n_older": study.status()["pending"] - len(found),
        }

    return render("pending.html", **await service_of(http).call(read))


@router.get("/page/batch/{first}/{last}")
async def batch(first: str, last: str) -> Response:
    ends = api.whole_number("first", first), api.whole_number("last", last)
    return render("batch.html", selection=Selection(order="up", first=ends[0], last=ends[1]))


@router.post("/page/vector")
async def vector(http: Request) -> Response:
    """The numbers in a file, for the box of the vector that `?name=` gives."""
    service, name = service_of(http), api.query(http, "name").get("name")
    found = [s for s in (await service.problem()).sensors if s.size and s.name == name]
    if not found:
        raise ValueError(f"name: expected a vector of the context, got {name!r:.60}")
    values = await service.compute(read_vector_file, await bodies.read_file(http), found[0])
    texts = ("nan" if math.isnan(value) else repr(value) for value in values.tolist())
    return json_response({"text": " ".join(texts)})


def context_form(
    service: Service, problem: Problem, stored: dict[str, object] | None = None
) -> dict[str, object]:
    """What the macro `context` of controls.html needs."""
    shapes = problem.array_shapes if problem.picture_shape else ()
    ratios = list(map(service.proportions.expected, shapes))
    return {"form": fields.context_form(problem, stored), "ratios": ratios}
