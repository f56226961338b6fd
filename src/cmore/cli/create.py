"""The command that creates a study."""

from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer

from cmore._util.checks import Array
from cmore.cli import arguments
from cmore.cli.arguments import Decimal, Encoding, ProblemFile, StudyPath
from cmore.cli.errors import say
from cmore.problem import Problem
from cmore.study import Study

_EACH = "one value, or one per parameter with commas between"
_LEAST_SHARE = 0.1  # of the sigma that a range gives, left for exploring around demonstrations


def init(
    path: StudyPath,
    problem_file: ProblemFile = None,
    method: Annotated[
        str | None,
        typer.Option(
            help="global (GlobalCMORE), as with --problem, or local (CMORE), as without it."
        ),
    ] = None,
    params: Annotated[
        int | None, typer.Option(min=1, help="How many parameters the controller has.")
    ] = None,
    context_shape: Annotated[
        str | None, typer.Option(help="Such as 3, or 24x32x3 for pictures.")
    ] = None,
    sigma: Annotated[str | None, typer.Option(help=f"How far to explore: {_EACH}.")] = None,
    mean: Annotated[
        str | None, typer.Option(help=f"The start: {_EACH}. By default 0, or mid-way in bounds.")
    ] = None,
    bounds: Annotated[str | None, typer.Option(help=f"Limits such as -1:1: {_EACH}.")] = None,
    names: Annotated[str | None, typer.Option(help="The parameters' names, such as kp,kd.")] = None,
    context_names: Annotated[str | None, typer.Option(help="The context values' names.")] = None,
    batch_size: Annotated[
        int | None, typer.Option(min=2, help="Rollouts per update: 50, or global chooses.")
    ] = None,
    seed: Annotated[int | None, typer.Option(min=0, help="Makes the study repeatable.")] = None,
    demos: Annotated[
        Path | None, typer.Option(help="Start by imitating this table of contexts and parameters.")
    ] = None,
    encoding: Encoding = None,
    decimal: Decimal = None,
    columns: arguments.Columns = None,
) -> None:
    """Create a study, from --problem or from --params, --context-shape and --sigma.

    This never overwrites a file.
    """
    from cmore.study.learning import methods
    from cmore.study.limits import check_size

    start: Any
    spread: Any
    limits: Array | None
    if problem_file is not None:
        said = {"params": params, "context-shape": context_shape, "sigma": sigma, "mean": mean}
        said |= {"bounds": bounds, "names": names, "context-names": context_names}
        if twice := [flag for flag, value in said.items() if value is not None]:
            raise ValueError(f"expected --problem or --{twice[0]}, got both: the file says that")
        problem = Problem.load(problem_file)
        start, spread, limits = problem.mean, problem.sigma, problem.bounds
        if demos is not None:
            spread = spread * [_LEAST_SHARE if p.sigma is None else 1 for p in problem.free]
    elif params is None or context_shape is None:
        raise ValueError("expected --problem, or else both --params and --context-shape")
    else:
        shape = arguments.shape(context_shape)
        check_size(params, shape)
        labels = arguments.names(names), arguments.names(context_names)
        problem = Problem.plain(params, shape, *labels)
        if demos is not None and mean is not None:
            raise ValueError("expected --mean or --demos to give the start, got both")
        if demos is None and sigma is None:
            raise ValueError("expected --sigma, how far to explore, or --demos to take it from")
        spread = None if sigma is None else arguments.per_parameter("--sigma", sigma, params)
        limits = None if bounds is None else np.array(arguments.bounds(bounds, params))
        start = _start(mean, limits, params)

    kind = methods.kind_of(method or ("local" if problem.is_plain else "global"))
    options = methods.options_for(kind, problem, batch_size) | {"seed": seed}
    if demos is None:
        optimizer = kind(start, spread, problem.context_shape, bounds=limits, **options)
    else:
        reading = {"encoding": encoding, "decimal": decimal, "columns": columns}
        problem, policy = _imitation(demos, problem, spread, limits, reading)
        optimizer = kind.from_policy(policy, **options)
    Study.create(path, optimizer, problem=problem)
    say(f"created {path}")


def _start(mean: str | None, limits: Array | None, n: int) -> Array:
    if mean is not None:
        return np.array(arguments.per_parameter("--mean", mean, n))
    start = np.zeros(n)
    if limits is not None:
        closed = np.isfinite(limits).all(axis=1)
        start = np.clip(start, *limits.T)
        start[closed] = limits[closed].mean(axis=1)
    return start


def _imitation(
    demos: Path, problem: Problem, sigma: Any, limits: Array | None, reading: dict[str, Any]
) -> tuple[Problem, Any]:
    """The problem once it has seen the demonstrations, and the policy that imitates them."""
    from cmore import imitate
    from cmore.readers.images import to_context
    from cmore.readers.logs import read_log

    log = read_log(demos, problem, rewards=False, **reading)
    rows = [(problem.context(row[0], to_context), problem.params(row[1])) for row in log]
    contexts, params = (np.array(column) for column in zip(*rows, strict=True))
    if problem.is_plain and log.context_names:
        shape = problem.array_shape
        problem = Problem.plain(len(problem.names), shape, problem.names, log.context_names)
    problem = problem.seen(contexts)
    encoded = problem.encode_contexts(contexts), problem.encode_params(params)
    policy = imitate(*encoded, sigma=sigma, bounds=limits)
    for note in log.notes:
        say(note)
    return problem, policy
