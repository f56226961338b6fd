"""The commands that a robot's controller calls."""

import json
import math
from typing import Annotated, Any

import typer

from cmore._util.checks import Array
from cmore.cli import arguments
from cmore.cli.arguments import ContextFile, ContextText, Failed, Reward, StudyPath, TrialNumber
from cmore.cli.errors import say
from cmore.problem import Problem
from cmore.study import Study


def ask(path: StudyPath, file: ContextFile = None, context: ContextText = None) -> None:
    """Start a trial, and print its number and the parameters to try."""
    study = Study(path)
    print(json.dumps(asked(study, arguments.context(file, context, study.problem))))


def tell(
    path: StudyPath,
    trial: TrialNumber,
    reward: Reward = None,
    failed: Failed = False,
    outcomes: Annotated[
        list[str] | None, typer.Option(help="What was measured: 0.3,-1.2, or by name: width=0.3.")
    ] = None,
    params: Annotated[
        list[str] | None,
        typer.Option(help="What was really run, if it differed: all, or some by name: kp=2.25."),
    ] = None,
) -> None:
    """Store a trial's reward. Repeating this is harmless."""
    measured = arguments.values("--outcomes", outcomes, words=True) or None
    ran = arguments.values("--params", params, words=False)
    print(json.dumps(told(Study(path), trial, reward, failed, measured, ran)))


def predict(path: StudyPath, file: ContextFile = None, context: ContextText = None) -> None:
    """Print the best known parameters, with no exploration and no trial."""
    study = Study(path)
    print(json.dumps(predicted(study, arguments.context(file, context, study.problem))))
    say_if_unlearned(study)


def asked(study: Study, context: Any) -> dict[str, Any]:
    """Ask `study`, and return the reply."""
    trial = study.ask(context)
    return {"trial": trial.id, **_reply(trial.problem or study.problem, trial.params)}


def told(
    study: Study, trial: int, reward: float | None, failed: bool, outcomes: Any, params: Any
) -> dict[str, Any]:
    """Tell `study`, and return the acknowledgement."""
    if failed == (reward is not None):
        raise ValueError(f"expected a reward or failed, got {'both' if failed else 'neither'}")
    reward = math.nan if reward is None else reward
    study.tell(trial, reward, outcomes, params)
    return {"trial": int(trial), "status": "completed" if math.isfinite(reward) else "failed"}


def predicted(study: Study, context: Any) -> dict[str, Any]:
    """The reply to a `predict`."""
    while True:
        problem, params = study.problem, study.predict(context)
        if problem.names == study.names:  # or it was configured meanwhile
            return _reply(problem, params)


def say_if_unlearned(study: Study) -> None:
    """Keep the start from being taken for an answer."""
    counts = study.status()
    if not (counts["updates"] and counts["completed"]):
        say(
            "warning: nothing has been learned yet, so these are the starting parameters "
            f"({counts['completed']} completed trial(s), which have made no update)"
        )


def _reply(problem: Problem, params: Array) -> dict[str, Any]:
    if problem.is_plain:
        return {"params": params.tolist()}
    named = problem.named(params)
    return {"params": list(named.values()), "named": named}
