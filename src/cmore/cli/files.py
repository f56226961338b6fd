"""The commands that move data into and out of a study."""

import json
from pathlib import Path
from typing import Annotated

import typer

from cmore.cli.arguments import Columns, Decimal, Encoding, StudyPath, check_target
from cmore.cli.errors import say
from cmore.study import Study


def import_(
    path: StudyPath,
    table: Annotated[
        Path,
        typer.Argument(help="A log or a filled-in run sheet: text, .xlsx, or - for the input."),
    ],
    encoding: Encoding = None,
    decimal: Decimal = None,
    columns: Columns = None,
    force: Annotated[
        bool, typer.Option("--force", help="Also import rows that may be copies of stored trials.")
    ] = False,
) -> None:
    """Learn from a log or a run sheet: all of its rows or none, and none twice."""
    from cmore.cli.progress import shown
    from cmore.study.importing.add import read_for

    study = Study(path)
    log = read_for(study.path, table, encoding=encoding, decimal=decimal, columns=columns)
    with shown("learning") as show:
        done = study._import(log, progress=show, force=force)
    for remark in done.remarks:
        say(remark)
    print(json.dumps(done.counts))


def export(
    path: StudyPath,
    policy: Annotated[
        Path | None, typer.Option(help="Write the policy here: a .py module, or .npz arrays.")
    ] = None,
    trials: Annotated[
        Path | None, typer.Option(help="Write every trial here: .csv, .xlsx, or - for the output.")
    ] = None,
) -> None:
    """Write out the policy, the trials, or both."""
    from cmore.readers.exports import check_format, write_trials

    study = Study(path)
    if policy is None and trials is None:
        raise ValueError("expected --policy, --trials or both, got neither")
    if policy and trials and policy.resolve() == trials.resolve():
        raise ValueError(f"expected two different files, got {policy} twice")
    if str(policy) == "-":
        raise ValueError("--policy: expected a file's name, such as policy.py, got -")
    for target in filter(None, (policy, trials)):
        check_target(target, path)
    if trials:
        check_format(trials)
    if policy:
        study.export_policy(policy)
    if trials:
        for note in write_trials(trials, study.trials(), study.problem, study.n_outcomes):
            say(note)
