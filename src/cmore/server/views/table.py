"""The Trials view: a page of trials, sorted and filtered."""

from typing import Any

from fastapi import APIRouter, Request, Response

from cmore.answers.wording import units_of
from cmore.server import api, fields, jobs
from cmore.server.openapi import TRIALS_FILES
from cmore.server.records import record
from cmore.server.rendering import render, service_of
from cmore.server.selection import KINDS, ROWS, Selection, own_columns
from cmore.server.views import trial
from cmore.study.served import ServedStudy

router = APIRouter()


@router.get("/page/trials")
async def trials(http: Request) -> Response:
    return render("trials.html", selection=_selection(http), kinds=KINDS, files=TRIALS_FILES)


@router.get("/page/table")
async def table(http: Request) -> Response:
    service, selection = service_of(http), _selection(http)
    total = await service.call(lambda study: max((t.id for t in study.page(limit=1)), default=0))
    if selection.needs_search:
        numbers, n_found = await service.search(jobs.select, selection)
    else:
        numbers, n_found = selection.by_number(total)
    shown = await service.call(_rows, numbers)
    shown |= {"selection": selection, "n_found": n_found, "total": total, "page_rows": ROWS}
    return await service.compute(lambda: render("table.html", **shown))


def _rows(study: ServedStudy, numbers: list[int]) -> dict[str, Any]:
    spans, rows, problem = fields.spans_of(study), [], study.problem
    for number in numbers:
        found = study.trial(number, frame=False)
        own = found.problem or problem
        rows.append(record(own, found) | {"settings": trial.settings(own, found, spans)})
    has_score = problem.has_reward or bool(problem.goals and problem.goals.targeted.any())
    return {
        "problem": problem,
        "rows": rows,
        "units": units_of(problem),
        "has_score": has_score,
        "own": own_columns(problem),
    }


def _selection(http: Request) -> Selection:
    given: dict[str, Any] = api.query(http, *Selection._fields)
    for key in given.keys() & {"first", "last", "skip"}:
        given[key] = api.whole_number(key, given[key])
    selection = Selection(**given)
    for key, known in (("show", KINDS), ("order", ("up", "down"))):
        if (value := getattr(selection, key)) not in known:
            raise ValueError(f"{key}: expected one of {', '.join(known)}, got {value!r:.40}")
    return selection
