"""The page's templates, and how they show frames."""

from functools import cache
from typing import Any

import jinja2
import numpy as np
from fastapi import Request
from fastapi.responses import HTMLResponse

from cmore._util.checks import Array
from cmore.answers.wording import with_unit
from cmore.policy.base import Policy
from cmore.problem import Problem
from cmore.report.templating import environment
from cmore.server import fields, proportions, wording
from cmore.server.limits import MAX_BODY_BYTES
from cmore.server.openapi import SHEET_FILES
from cmore.server.service import Service


def service_of(http: Request) -> Service:
    """The study behind a request."""
    return http.app.state.service


def render(template: str, **values: Any) -> HTMLResponse:
    """A template of this package, with every value escaped."""
    return HTMLResponse(_templates().get_template(template).render(values))


def picture(policy: Policy, problem: Problem, context: Array) -> dict[str, Any] | None:
    """A trial's frame as the report draws it, with the policy's keypoints."""
    from cmore.report.frames import Viewer  # slow to import, and only cameras need it

    viewer = Viewer.of(policy, problem)
    if viewer is None or np.isnan(context[: problem.frame_size or None]).any():
        return None  # a logged failure may have no frame
    return {"jpeg": viewer.jpeg(problem.encode_contexts(context)), "has_rings": viewer.n_keypoints}


@cache
def _templates() -> jinja2.Environment:
    templates = environment("cmore.server")
    templates.filters["shown"] = fields.value_text
    templates.filters["with_unit"] = with_unit
    templates.filters["for_page"] = wording.for_page
    templates.globals.update(reward_name=fields.reward_name, max_bytes=MAX_BODY_BYTES)
    templates.globals.update(sheets=SHEET_FILES)
    templates.globals.update(proportions_advice=proportions.ADVICE)
    return templates
