"""The command that serves a study over HTTP."""

import os
from pathlib import Path
from typing import Annotated

import typer

from cmore._util.extras import require
from cmore.cli.arguments import StudyPath
from cmore.cli.errors import say


def serve(
    path: StudyPath,
    host: Annotated[
        str, typer.Option(help="Where to listen: 0.0.0.0 lets other computers in.")
    ] = "127.0.0.1",
    port: Annotated[int, typer.Option(min=0, max=65535, help="0 takes any free one.")] = 8000,
    cert: Annotated[Path | None, typer.Option(help="A PEM certificate, for TLS.")] = None,
    key: Annotated[Path | None, typer.Option(help="Its key, if that is in another file.")] = None,
) -> None:
    """Serve the study to machines over HTTP, with a page for its operator.

    Every call needs the token: CMORE_TOKEN, or else one that is made and printed in the link.
    """
    for module in ("fastapi", "uvicorn", "python_multipart"):
        require(module, "serve")
    from cmore.server import run

    token = os.environ.get("CMORE_TOKEN", "").strip() or None

    def announce(link: str) -> None:
        advice = "give the page your CMORE_TOKEN" if token else "keep it private: it has the token"
        say(f"serving {path} until Ctrl-C. Open this link, and {advice}")
        print(link, flush=True)

    run.serve(path, host, port, token, cert, key, announce)
