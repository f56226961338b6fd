"""The commands that say how learning is going."""

import json
from pathlib import Path
from typing import Annotated

import typer

from cmore._storage import write_file
from cmore.cli.arguments import StudyPath, check_target
from cmore.cli.errors import say
from cmore.protocol import replies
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
    answers: Annotated[
        bool | None,
        typer.Option(
            "--answers/--no-answers",
            help="Add the answers to the counts. By default text has them, and JSON does not.",
            show_default=False,
        ),
    ] = None,
) -> None:
    """Count trials and violations, and answer: is it learning, what should I set, should I stop?"""
    study = Study(path)
    if as_json:
        print(json.dumps(replies.status(study, bool(answers))))
        return
    print(*(f"{name:<10}{value}" for name, value in study.status().items()), sep="\n", flush=True)
    if answers is not False and (given := _answers(study, required=bool(answers))):
        print(f"\n{given}")
    elif study.problem.goals:
        from cmore.answers.text import outcome_lines
        from cmore.study.view import outcome_report

        if outcomes := outcome_report(study.path):
            print("", *outcome_lines(outcomes), sep="\n")


def _answers(study: Study, required: bool) -> str | None:
    """The answers as text. If there are none, this says why."""
    from cmore.answers.text import TOO_EARLY

    try:
        given = study.answers()
    except ValueError as error:  # such as a policy that needs a callable, which the counts do not
        if required:
            raise
        say(f"warning: there are no answers: {error}")
        return None
    if given is None:
        say(TOO_EARLY)
        return None
    return str(given)
