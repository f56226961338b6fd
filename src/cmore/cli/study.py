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
        ParamsRun,
        Reward,
        StudyPath,
        TrialNumber,
    )


def ask(path: StudyPath, file: ContextFile = None, context: ContextText = None) -> None:
    """Start a trial, and print its number and the parameters to try."""
    study = Study(path)
    print(json.dumps(replies.ask(study, parsing.context(file, context, study.problem))))


def tell(
    path: StudyPath,
    trial: TrialNumber,
    reward: Reward = None,
    failed: Failed = False,
    outcomes: Outcomes = None,
    params: ParamsRun = None,
) -> None:
    """Store a trial's reward. Repeating this is harmless."""
    measured = parsing.values("--outcomes", outcomes, as_text=True) or None
    ran = parsing.values("--params", params, as_text=False)
    print(json.dumps(replies.tell(Study(path), trial, reward, failed, measured, ran)))


def predict(path: StudyPath, file: ContextFile = None, context: ContextText = None) -> None:
    """Print the best known parameters, with no exploration and no trial."""
    study = Study(path)
    print(json.dumps(replies.predict(study, parsing.context(file, context, study.problem))))
    if warning := replies.untrained_warning(study):
        say(f"warning: {warning}")
