"""The commands that say how learning is going."""

import json
from pathlib import Path
from typing import Annotated

import typer

from cmore._storage import write_file
from cmore.cli.arguments import StudyPath, check_target
from cmore.study import Study


def report(
    source: Annotated[Path, typer.Argument(help="A study, a checkpoint, or a run's folder.")],
    out: Annotated[Path, typer.Option(help="Where to write the page.")] = Path("report.html"),
) -> None:
    """Write one self-contained HTML page on how learning is going."""
    from cmore.report.page import render
    from cmore.report.sources import read_source

    check_target(out, source)
    print(write_file(out, render(read_source(source)).encode()))


def status(
    path: StudyPath,
    as_json: Annotated[bool, typer.Option("--json", help="Print one JSON object.")] = False,
) -> None:
    """Count the trials that are completed, pending and failed."""
    counts = Study(path).status()
    lines = (f"{name:<10}{value}" for name, value in counts.items())
    print(json.dumps(counts) if as_json else "\n".join(lines))
