"""The pieces of a page. Each escapes the text that it is given, unless that is `Markup`."""

import base64
import re
from collections.abc import Iterable, Sequence
from html import escape

from matplotlib.figure import Figure

from cmore.report.plots import png

_STYLE = """
body{font:16px/1.5 system-ui,sans-serif;color:#1c2430;background:#fff;max-width:60rem;
margin:0 auto;padding:1rem 1rem 3rem;overflow-wrap:anywhere}
h1{font-size:1.6rem;margin:.5rem 0 1rem} h2{font-size:1.25rem;margin:2rem 0 .5rem}
h3{font-size:1rem;margin:1.2rem 0 .3rem} p{margin:.5rem 0}
dl{display:flex;flex-wrap:wrap;gap:.5rem;margin:0}
dl div{background:#f1f4f8;border-radius:6px;padding:.4rem .7rem;flex:1 1 auto}
dt,figcaption,small{color:#55606f;font-size:.85rem} dd{margin:0;font-size:1.25rem;font-weight:600}
.good,.open,.bad,.advice{border-left:4px solid #7c8796;background:#f1f4f8;padding:.6rem .9rem}
.good{border-color:#2a8a4a;background:#edf7f0} .bad{border-color:#c43030;background:#fcecec}
.advice{border-color:#d9711a;background:#fdf3ea}
.grid,.small,.frames{display:grid;gap:0 1.5rem;
grid-template-columns:repeat(auto-fit,minmax(min(21rem,100%),1fr))}
.small{grid-template-columns:repeat(auto-fill,minmax(min(17rem,100%),1fr))}
.frames{grid-template-columns:repeat(auto-fill,minmax(min(13rem,45%),1fr));gap:0 .6rem}
figure{margin:.5rem 0} figure img{width:100%;max-width:40rem;display:block}
section{min-width:0} .wide{overflow-x:auto}
table{border-collapse:collapse;width:100%;font-size:.92rem} th,td{text-align:left;
padding:.35rem .7rem .35rem 0;border-bottom:1px solid #dfe4ea;overflow-wrap:normal}
td img{width:5.5rem;display:block}
@media(max-width:30rem){table{font-size:.8rem} th{font-size:.7rem}
th,td{padding-right:.4rem} td img{width:4rem}}
"""


class Markup(str):
    """Text that is HTML already."""


def tag(name: str, *content: str, kind: str = "") -> Markup:
    """An element, of the class `kind`."""
    inner = "".join(part if isinstance(part, Markup) else _text(part) for part in content)
    opening = f'{name} class="{kind}"' if kind else name
    return Markup(f"<{opening}>{inner}</{name}>")


def _text(words: str) -> str:
    return re.sub("`(cmore [^`]*)`", r"<code>\1</code>", escape(words))


def image(data: bytes, text: str, form: str = "jpeg") -> Markup:
    """A picture that needs no other file."""
    coded = base64.b64encode(data).decode()
    return Markup(f'<img alt="{escape(text)}" src="data:image/{form};base64,{coded}">')


def figure(drawn: Figure | bytes, caption: str) -> Markup:
    """A plot or a JPEG file, with its caption."""
    is_plot = isinstance(drawn, Figure)
    data = png(drawn, 170) if isinstance(drawn, Figure) else drawn
    return tag(
        "figure", image(data, caption, "png" if is_plot else "jpeg"), tag("figcaption", caption)
    )


def table(heading: Sequence[str], rows: Iterable[Sequence[str]]) -> Markup:
    """A table that scrolls sideways where it does not fit."""
    head = tag("tr", *(tag("th", name) for name in heading))
    body = (tag("tr", *(tag("td", cell) for cell in row)) for row in rows)
    return tag("div", tag("table", head, *body), kind="wide")


def document(title: str, parts: Iterable[Markup]) -> str:
    """The whole page."""
    return (
        '<!doctype html><html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width,initial-scale=1">'
        f"<title>{escape(title)} · cmore</title><style>{_STYLE}</style></head><body>"
        + "\n".join([tag("h1", title), *parts])
        + "</body></html>\n"
    )
