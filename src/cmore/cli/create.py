"""The command that creates a study."""

import math
from pathlib import Path
from typing import Annotated

import numpy as np
import typer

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
    from cmore.readers.logs import read_log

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
