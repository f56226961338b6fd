"""The commands that move data into and out of a study."""

import json
from pathlib import Path
from types import SimpleNamespace
from typing import Annotated

import typer

from cmore.cli.arguments import Decimal, Encoding, StudyPath, check_target
from cmore.cli.errors import say
from cmore.problem import Problem
from cmore.study import Study


def import_(
    path: StudyPath,
    table: Annotated[Path, typer.Argument(help="A table of contexts, parameters and rewards.")],
    encoding: Encoding = None,
    decimal: Decimal = None,
) -> None:
    """Learn from logged rollouts: all of them or none, and none twice."""
    from cmore.readers.logs import read_log

    study = Study(path)
    log = read_log(table, _problem(study), rewards=True, encoding=encoding, decimal=decimal)
    new = study.add(row[:3] for row in log)
    if (labels := log.context_names) != study._settings.context_names:
        study._name_contexts(labels)
        say(f"the context's columns are taken to be, from now on: {', '.join(labels)[:200]}")
    print(json.dumps({"imported": new, "already_present": len(log.rewards) - new}))


def export(
    path: StudyPath,
    policy: Annotated[Path | None, typer.Option(help="Write the policy here, as .npz.")] = None,
    trials: Annotated[Path | None, typer.Option(help="Write every trial here, as CSV.")] = None,
) -> None:
    """Write out the policy, the trials, or both."""
    from cmore.readers.exports import write_trials

    study = Study(path)
    if policy is None and trials is None:
        raise ValueError("expected --policy, --trials or both, got neither")
    if policy and trials and policy.resolve() == trials.resolve():
        raise ValueError(f"expected two different files, got {policy} twice")
    for target in filter(None, (policy, trials)):
        check_target(target, path)
    if policy:
        study.policy.save(policy)
    if trials:
        write_trials(
            trials,
            (SimpleNamespace(**vars(t), outcomes=None) for t in study.trials()),
            _problem(study),
        )


def _problem(study: Study) -> Problem:
    fixed = study._settings
    return Problem.plain(
        len(fixed.names), fixed.context_shape, fixed.names, fixed.context_names or None
    )
