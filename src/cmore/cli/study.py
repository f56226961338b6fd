"""The commands that a robot's controller calls."""

import json
import math
from typing import Annotated

import typer

from cmore.cli import arguments
from cmore.cli.arguments import ContextFile, ContextText, StudyPath
from cmore.study import Study


def ask(path: StudyPath, file: ContextFile = None, context: ContextText = None) -> None:
    """Start a trial, and print its number and the parameters to try."""
    study = Study(path)
    trial = study.ask(arguments.context(file, context, study._settings.context_size))
    print(json.dumps({"trial": trial.id, "params": trial.params.tolist()}))


def tell(
    path: StudyPath,
    trial: Annotated[int, typer.Option(help="The number that ask printed.")],
    reward: Annotated[float | None, typer.Option(help="Higher is better.")] = None,
    failed: Annotated[bool, typer.Option("--failed", help="The rollout gave no reward.")] = False,
) -> None:
    """Store a trial's reward. Repeating this is harmless."""
    print(json.dumps(told(Study(path), trial, reward, failed)))


def told(study: Study, trial: int, reward: float | None, failed: bool) -> dict[str, object]:
    """Tell `study`, and return the acknowledgement."""
    if failed == (reward is not None):
        raise ValueError(f"expected a reward or failed, got {'both' if failed else 'neither'}")
    reward = math.nan if reward is None else reward
    study.tell(trial, reward)
    return {"trial": trial, "status": "completed" if math.isfinite(reward) else "failed"}


def predict(path: StudyPath, file: ContextFile = None, context: ContextText = None) -> None:
    """Print the best known parameters, with no exploration and no trial."""
    study = Study(path)
    params = study.predict(arguments.context(file, context, study._settings.context_size))
    print(json.dumps({"params": params.tolist()}))
