"""The Jinja2 templates and the style sheet that the report and the server's page share."""

import base64
import re
from functools import cache
from importlib.resources import files
from itertools import islice

import jinja2
from markupsafe import Markup, escape

_MAX_SHARES = 8  # rows of what matters
_MIN_SHARE = 0.01  # under which a variable is left to "the rest"


@cache
def environment(*packages: str) -> jinja2.Environment:
    """Loads from the `templates` folder of each of `packages`, and then from the report's.

    Every value is escaped, so the names and choices that users give stay text.
    """
    loaders = [jinja2.PackageLoader(package) for package in (*packages, "cmore.report")]
    templates = jinja2.Environment(
        loader=jinja2.ChoiceLoader(loaders),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    templates.filters.update(prose=_prose, data_url=_data_url)
    return templates


def stylesheet() -> str:
    """The CSS of the report, and of the watch view wherever it is shown."""
    return (files("cmore.report") / "templates" / "style.css").read_text(encoding="utf-8")


def leading_shares(shares: dict[str, float]) -> dict[str, float]:
    """The rows of a table of shares that are in falling order: the first few, and the rest."""
    rows = {name: x for name, x in islice(shares.items(), _MAX_SHARES) if x >= _MIN_SHARE}
    if rows and (rest := 1 - sum(rows.values())) >= _MIN_SHARE:
        rows["the rest together"] = rest
    return rows


def _prose(text: str) -> Markup:
    """`text`, escaped, with each `cmore ...` command set as code."""
    return Markup(re.sub("`(cmore [^`]*)`", r"<code>\1</code>", str(escape(text))))


def _data_url(data: bytes, media_type: str) -> str:
    return f"data:{media_type};base64,{base64.b64encode(data).decode()}"
