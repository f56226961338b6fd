"""The commands that create a study, and move data into and out of it."""

import json
import math
from pathlib import Path
from typing import Annotated

import numpy as np
import typer

from cmore._storage import write_file
from cmore.cli import arguments
from cmore.cli.arguments import Decimal, Encoding, StudyPath
from cmore.cli.errors import say
from cmore.study import Study
from cmore.study.settings import Settings, check_names, check_size

_EACH = "one value, or one per parameter with commas between"


def init(
    path: StudyPath,
    params: Annotated[int, typer.Option(min=1, help="How many parameters the controller has.")],
    context_shape: Annotated[str, typer.Option(help="Such as 3, or 24x32x3 for pictures.")],
    sigma: Annotated[str | None, typer.Option(help=f"How far to explore: {_EACH}.")] = None,
    mean: Annotated[
        str | None, typer.Option(help=f"The start: {_EACH}. By default 0, or mid-way in bounds.")
    ] = None,
    bounds: Annotated[str | None, typer.Option(help=f"Limits such as -1:1: {_EACH}.")] = None,
    names: Annotated[str | None, typer.Option(help="The parameters' names, such as kp,kd.")] = None,
    context_names: Annotated[str | None, typer.Option(help="The context values' names.")] = None,
    batch_size: Annotated[int, typer.Option(min=2, help="Rollouts per update.")] = 50,
    seed: Annotated[int | None, typer.Option(min=0, help="Makes the study repeatable.")] = None,
    demos: Annotated[
        Path | None, typer.Option(help="Start by imitating this table of contexts and parameters.")
    ] = None,
    encoding: Encoding = None,
    decimal: Decimal = None,
) -> None:
    """Create a study. This never overwrites a file."""
    from cmore import CMORE, imitate
    from cmore.policy import initial_policy
    from cmore.study.logs import read_log

    shape = arguments.shape(context_shape)
    check_size(params, shape)
    labels = check_names(
        arguments.names(names), arguments.names(context_names), params, math.prod(shape)
    )
    spread = None if sigma is None else arguments.per_parameter("--sigma", sigma, params)
    limits = None if bounds is None else np.array(arguments.bounds(bounds, params))
    if demos is not None:
        if mean is not None:
            raise ValueError("expected --mean or --demos to give the start, got both")
        settings = Settings(shape, batch_size, *labels, 0)
        log = read_log(demos, settings, rewards=False, encoding=encoding, decimal=decimal)
        labels = log.settings.names, log.settings.context_names
        contexts = [context for context, _, _ in log]
        policy = imitate(contexts, log.params, sigma=spread, bounds=limits)
    elif spread is None:
        raise ValueError("expected --sigma, how far to explore, or --demos to take it from")
    else:
        start = np.zeros(params)
        if mean is not None:
            start = np.array(arguments.per_parameter("--mean", mean, params))
        elif limits is not None:
            closed = np.isfinite(limits).all(axis=1)
            start = np.clip(start, *limits.T)
            start[closed] = limits[closed].mean(axis=1)
        policy = initial_policy(start, spread, shape, limits)
    optimizer = CMORE.from_policy(policy, batch_size=batch_size, seed=seed)
    Study.create(path, optimizer, names=labels[0], context_names=labels[1] or None)
    say(f"created {path}")


def import_(
    path: StudyPath,
    table: Annotated[Path, typer.Argument(help="A table of contexts, parameters and rewards.")],
    encoding: Encoding = None,
    decimal: Decimal = None,
) -> None:
    """Learn from logged rollouts: all of them or none, and none twice."""
    from cmore.study.logs import read_log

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
    from cmore.study.logs import write_trials

    study = Study(path)
    if policy is None and trials is None:
        raise ValueError("expected --policy, --trials or both, got neither")
    if policy and trials and policy.resolve() == trials.resolve():
        raise ValueError(f"expected two different files, got {policy} twice")
    for target in filter(None, (policy, trials)):
        _check_target(target, path)
    if policy:
        study.policy.save(policy)
    if trials:
        write_trials(trials, study.trials(), study._settings)


def report(
    source: Annotated[Path, typer.Argument(help="A study, a checkpoint, or a run's folder.")],
    out: Annotated[Path, typer.Option(help="Where to write the page.")] = Path("report.html"),
) -> None:
    """Write one self-contained HTML page on how learning is going."""
    from cmore.report.page import render
    from cmore.report.sources import read_source

    _check_target(out, source)
    print(write_file(out, render(read_source(source)).encode()))


def _check_target(target: Path, source: Path) -> None:
    if target.is_file():
        with target.open("rb") as file:
            is_database = file.read(15) == b"SQLite format 3"
        if is_database or target.samefile(source):
            raise FileExistsError(f"{target} holds a study or a run, and is never overwritten")
