"""The page's templates, and how they show numbers and frames."""

from functools import cache
from typing import Any

import jinja2
import numpy as np
from fastapi.responses import HTMLResponse

from cmore._util.checks import Array
from cmore.policy.base import Policy
from cmore.problem import Problem
from cmore.problem.printing import format_exact, format_number
from cmore.report.templating import environment
from cmore.server import fields
from cmore.server.limits import MAX_BODY_BYTES

_MAX_SHOWN_DIGITS = 12  # the most that a person types; a longer number is a program's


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
