"""The study's messages for the page, whose reader has views and fields but no shell."""

import re

from starlette.requests import HTTPConnection

PAGE_HEADER = "cmore-page-origin"  # the page sends its own origin in this with every request
_VIEW_OF_COMMAND = {"amend": "Trials", "predict": "Look up", "front": "Look up"}
_COMMAND = re.compile(r"(with )?(?:`|<code>)cmore (amend|predict|front)\b[^`<]*(?:`|</code>)")
_FIELD = re.compile(r"""^(?:context|params|outcomes|hold) (['"])(.*?)\1: """)
# Any other first word may be one of the user's names, such as pH, which keeps its case.
_OWN_FIRST_WORD = re.compile(r"(the|these|this|trials?|results|nothing|expected|there) ")


def worded_for(http: HTTPConnection, message: str) -> str:
    """A warning or an error for whoever made this request. Programs get it unchanged."""
    return for_page(message) if PAGE_HEADER in http.headers else message


def for_page(message: str) -> str:
    """A message as a sentence that names the page's fields and views."""
    text = with_views(_FIELD.sub(r"\2: ", message)).replace(" --drop ", " drop ")
    return text[0].upper() + text[1:] if _OWN_FIRST_WORD.match(text) else text


def with_views(text: str) -> str:
    """Text or HTML in which each command that the page can stand in for is named by its view."""

    def view(match: re.Match[str]) -> str:
        starts_sentence = text[: match.start()].rstrip()[-1:] in ("", ".", ">")
        lead = "in the" if match[1] else "The" if starts_sentence else "the"
        return f"{lead} {_VIEW_OF_COMMAND[match[2]]} view"

    return _COMMAND.sub(view, text)
