"""The commands that a machine's controller calls for every rollout.

This module does not import Typer: see `fast_path`.
"""

from __future__ import annotations

import json
from typing import TYPE_CHECKING

from cmore.cli import parsing
from cmore.cli.errors import say
from cmore.protocol import replies
from cmore.study import Study

if TYPE_CHECKING:
    from cmore.cli.arguments import (
        ContextFile,
        ContextText,
        Failed,
        Outcomes,
        ParamsGiven,
        ParamsRun,
        RequestId,
        Reward,
        StudyPath,
        TrialNumber,
    )


def ask(
    path: StudyPath,
    file: ContextFile = None,
    context: ContextText = None,
    request_id: RequestId = None,
) -> None:
    """Start a trial, and print its number and the parameters to try."""
    study = Study(path)
    given = parsing.context(file, context, study.problem)
    print(json.dumps(replies.ask(study, given, request_id)))


def tell(
    path: StudyPath,
    trial: TrialNumber,
    reward: Reward = None,
    failed: Failed = False,
    outcomes: Outcomes = None,
    params: ParamsRun = None,
) -> None:
    """Store a trial's result: its reward, its outcomes or both. Repeating this is harmless."""
    values = parsing.result_values(outcomes, params)
    print(json.dumps(replies.tell(Study(path), trial, reward, failed, **values)))


def predict(
    path: StudyPath,
    file: ContextFile = None,
    context: ContextText = None,
    params: ParamsGiven = None,
) -> None:
    """Print the best known parameters, what they rest on and what to expect. No trial starts."""
    study, given = Study(path), parsing.result_values(None, params)["params"]
    print(json.dumps(replies.predict(study, parsing.context(file, context, study.problem), given)))
    if given is None and (warning := replies.untrained_warning(study)):
        say(f"warning: {warning}")
