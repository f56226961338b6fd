"""The commands that a machine's controller calls for every rollout.

This module does not import Typer: see `fast_path`.
"""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from cmore.cli import parsing
from cmore.cli.errors import print_reply, say
from cmore.problem import Problem
from cmore.protocol import replies
from cmore.study import Study

if TYPE_CHECKING:
    from cmore.cli.arguments import (
        Columns,
        ContextFile,
        ContextsTable,
        ContextText,
        Count,
        Decimal,
        Encoding,
        Failed,
        Hold,
        Outcomes,
        ParamsGiven,
        ParamsRun,
        RequestId,
        Reward,
        RunSheet,
        Shared,
        StudyPath,
        TrialNumber,
    )


def ask(
    path: StudyPath,
    file: ContextFile = None,
    context: ContextText = None,
    request_id: RequestId = None,
    hold: Hold = None,
    count: Count = None,
    contexts: ContextsTable = None,
    shared: Shared = None,
    out: RunSheet = None,
    encoding: Encoding = None,
    decimal: Decimal = None,
    columns: Columns = None,
) -> None:
    """Start a trial or a batch, and print a line for each with its number and the setting."""
    study = Study(path)
    problem, held = study.problem, parsing.by_name("--hold", hold or [])
    if contexts is None:
        if encoding or decimal or columns:
            raise ValueError("expected --encoding, --decimal and --columns only with --contexts")
        rows = [parsing.context(file, context, problem)]
    elif file or context:
        raise ValueError("expected one context or --contexts, got both")
    else:
        rows = _contexts_in(contexts, problem, encoding=encoding, decimal=decimal, columns=columns)
    if shared and count is None and contexts is None:
        raise ValueError("--shared: expected it with --count or --contexts, for a batch")
    names = parsing.names(",".join(shared)) if shared else None
    rows = replies.repeated(problem, rows, count)
    trials = study.ask_batch(rows, held, names or (), request_id=request_id, out=out)
    for trial in trials:
        print_reply(replies.asked(trial))
    if out:
        say(f"wrote {len(trials)} trial(s) to {out}: fill it in, and run cmore import {path} {out}")


def tell(
    path: StudyPath,
    trial: TrialNumber,
    reward: Reward = None,
    failed: Failed = False,
    outcomes: Outcomes = None,
    params: ParamsRun = None,
) -> None:
    """Store a trial's result: its reward, its outcomes or both. Repeating this is harmless."""
    study = Study(path)
    values = parsing.result_values(study.problem, outcomes, params)
    print_reply(replies.tell(study, trial, reward, failed, **values))


def predict(
    path: StudyPath,
    file: ContextFile = None,
    context: ContextText = None,
    params: ParamsGiven = None,
    hold: Hold = None,
) -> None:
    """Print the best known parameters, what they rest on and what to expect. No trial starts."""
    study = Study(path)
    given = parsing.result_values(study.problem, None, params)["params"]
    held, observed = (
        parsing.by_name("--hold", hold or []),
        parsing.context(file, context, study.problem),
    )
    print_reply(replies.predict(study, observed, given, held))
    if given is None and (warning := replies.untrained_warning(study)):
        say(f"warning: {warning}")


def front(
    path: StudyPath, file: ContextFile = None, context: ContextText = None, hold: Hold = None
) -> None:
    """With several goals, print a line for each setting along the Pareto front. No trial starts."""
    study, held = Study(path), parsing.by_name("--hold", hold or [])
    for setting in replies.front(study, parsing.context(file, context, study.problem), held)[
        "front"
    ]:
        print_reply(setting)
    if warning := replies.untrained_warning(study):
        say(f"warning: {warning}")


def _contexts_in(table: Path, problem: Problem, **options: Any) -> list[Any]:
    """A context for each row of a table, which is read as a log with no other columns."""
    from cmore.readers.logs import read_log

    alone = replace(problem, parameters=(), constraints=(), outcome_specs=(), once_varied=())
    log = read_log(table, alone, rewards=False, **options)
    for note in log.notes:
        say(note)
    return [row.context for row in log]
