"""The commands that move data into and out of a study."""

import json
from pathlib import Path
from typing import Annotated

import typer

from cmore.cli.arguments import Decimal, Encoding, StudyPath, check_target
from cmore.cli.errors import say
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
    log = read_log(table, study._settings, rewards=True, encoding=encoding, decimal=decimal)
    new = study.add(log)
    if (labels := log.settings.context_names) != study._settings.context_names:
        study._name_contexts(labels)
        say(f"the context's columns are taken to be, from now on: {', '.join(labels)[:200]}")
    print(json.dumps({"imported": new, "already_present": len(log.rewards) - new}))


def export(
    path: StudyPath,
    policy: Annotated[Path | None, typer.Option(help="Write the policy here, as .npz.")] = None,
    trials: Annotated[Path | None, typer.Option(help="Write every trial here, as CSV.")] = None,
) -> None:
    """Write out the policy, the trials, or both."""
    from cmore.readers.logs import write_trials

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
        write_trials(trials, study.trials(), study._settings)
