"""The commands that change a study's past."""

from pathlib import Path
from typing import Annotated

import typer

from cmore.cli import parsing, progress
from cmore.cli.arguments import Failed, Outcomes, ParamsRun, ProblemFile, Reward, StudyPath
from cmore.cli.errors import print_reply, say
from cmore.problem import Problem
from cmore.protocol import replies
from cmore.study import Study


def amend(
    path: StudyPath,
    file: Annotated[
        Path | None,
        typer.Argument(metavar="FILE", help="The right picture, or other context file."),
    ] = None,
    trial: Annotated[int | None, typer.Option(help="The number that ask printed.")] = None,
    reward: Reward = None,
    failed: Failed = False,
    outcomes: Outcomes = None,
    params: ParamsRun = None,
    context: Annotated[
        list[str] | None,
        typer.Option(help="The right context: all of it, or some by name: thickness=3.2."),
    ] = None,
    note: Annotated[
        str | None, typer.Option(help='Text to keep with the trial. "" removes it.')
    ] = None,
    drop: Annotated[bool, typer.Option("--drop", help="Learn nothing from this trial.")] = False,
    listing: Annotated[
        bool, typer.Option("--list", help="Only print the corrections so far, with the old values.")
    ] = False,
) -> None:
    """Correct a trial's result, parameters or context, drop it or add a note, and learn again."""
    study = Study(path)
    problem = study.problem
    if listing:
        if (reward, note) != (None, None) or any([failed, drop, outcomes, params, context, file]):
            raise ValueError("expected --list or a correction, got both")
        for each in study.amendments():
            if trial in (None, each.trial):
                print_reply(replies.amendment(problem, each))
        return
    if trial is None:
        raise ValueError("expected --trial, the number of the trial to correct, or --list")
    values = parsing.result_values(problem, outcomes, params)
    if file or context:
        values["context"] = parsing.context(file, context, problem, is_whole=False)
    with progress.shown("relearning") as show:
        made = study.amend(
            trial, reward, failed=failed, drop=drop, note=note, progress=show, **values
        )
    if made is None:
        say(f"trial {trial} is already so")
    else:
        print_reply(replies.amendment(problem, made))


def configure(
    path: StudyPath,
    problem: ProblemFile = None,
    method: Annotated[
        str | None, typer.Option(help="global (GlobalCMORE) or local (CMORE).")
    ] = None,
    bounds: Annotated[
        list[str] | None,
        typer.Option(help="One low:high, one per parameter, or some by name: kp=0:5."),
    ] = None,
    batch_size: Annotated[
        str | None, typer.Option(metavar="N", help="Trials per update, or auto for global.")
    ] = None,
    past: Annotated[
        list[str] | None,
        typer.Option(
            help="What a new variable was in past trials (speed=3), or the old name of a renamed "
            "variable or choice (speed=feed, material.abs=asb)."
        ),
    ] = None,
) -> None:
    """Change the problem, the method, the bounds or the batch size, and learn the trials again.

    Each change is printed.
    """
    study = Study(path)
    new = None if problem is None else Problem.load(problem)
    ranges = parsing.new_bounds(bounds, len((new or study.problem).free)) if bounds else None
    size = int(batch_size) if batch_size and batch_size.isdecimal() else batch_size
    earlier = parsing.by_name("--past", past or [])
    with progress.shown("relearning") as show:
        changes = study.configure(
            new, method=method, bounds=ranges, batch_size=size, past=earlier, progress=show
        )
    for change in changes or ["nothing differs from before"]:
        say(change)
    counts = study.status()
    told, updates = counts["completed"] + counts["failed"], counts["updates"]
    say(f"configured {path}: relearned {told:,} of {told:,} trials, in {updates:,} update(s)")
