"""The command that creates a study."""

from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer

from cmore._util.checks import Array
from cmore.cli import parsing
from cmore.cli.arguments import Columns, Decimal, Encoding, ProblemFile, StudyPath
from cmore.cli.errors import say
from cmore.problem import Problem
from cmore.study import Study

_PER_PARAMETER = "one value, or one per parameter with commas between"
# Demonstrations are already near the answer, so a sigma that comes from a range is scaled by this.
_DEMO_SIGMA_SCALE = 0.1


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
    sigma: Annotated[
        str | None, typer.Option(help=f"How far to explore: {_PER_PARAMETER}.")
    ] = None,
    mean: Annotated[
        str | None,
        typer.Option(help=f"The start: {_PER_PARAMETER}. By default 0, or mid-way in bounds."),
    ] = None,
    bounds: Annotated[
        list[str] | None, typer.Option(help=f"Bounds such as -1:1: {_PER_PARAMETER}.")
    ] = None,
    names: Annotated[str | None, typer.Option(help="The parameters' names, such as kp,kd.")] = None,
    context_names: Annotated[str | None, typer.Option(help="The context values' names.")] = None,
    batch_size: Annotated[
        int | None, typer.Option(min=1, help="Rollouts per update: 50, or global chooses.")
    ] = None,
    seed: Annotated[int | None, typer.Option(min=0, help="Makes the study repeatable.")] = None,
    demos: Annotated[
        Path | None, typer.Option(help="Start by imitating this table of contexts and parameters.")
    ] = None,
    encoding: Encoding = None,
    decimal: Decimal = None,
    columns: Columns = None,
) -> None:
    """Create a study, from --problem or from --params, --context-shape and --sigma.

    This never overwrites a file.
    """
    from cmore.study.learning import methods
    from cmore.study.learning.sizes import check_size

    start: Any
    sigmas: Any
    ranges: Array | None
    if problem_file is not None:
        flags: dict[str, object] = {
            "params": params,
            "context-shape": context_shape,
            "sigma": sigma,
            "mean": mean,
        }
        flags |= {"bounds": bounds, "names": names, "context-names": context_names}
        if twice := [flag for flag, value in flags.items() if value is not None]:
            raise ValueError(f"expected --problem or --{twice[0]}, got both: the file says that")
        problem = Problem.load(problem_file)
        start, sigmas, ranges = problem.mean, problem.sigma, problem.bounds
        if demos is not None:
            sigmas = sigmas * [_DEMO_SIGMA_SCALE if p.sigma is None else 1 for p in problem.free]
    elif params is None or context_shape is None:
        raise ValueError("expected --problem, or else both --params and --context-shape")
    else:
        shape = parsing.shape(context_shape)
        check_size(params, shape)
        labels = parsing.names(names), parsing.names(context_names)
        problem = Problem.plain(params, shape, *labels)
        if demos is not None and mean is not None:
            raise ValueError("expected --mean or --demos to give the start, got both")
        if demos is None and sigma is None:
            raise ValueError("expected --sigma, how far to explore, or --demos to take it from")
        sigmas = None if sigma is None else parsing.per_parameter("--sigma", sigma, params)
        ranges = None if bounds is None else np.array(parsing.bounds(",".join(bounds), params))
        start = _start(mean, ranges, params)

    kind = methods.kind_of(method or ("global" if problem_file else "local"))
    options = methods.options_for(kind, problem, batch_size) | {"seed": seed}
    if demos is None:
        optimizer = kind(start, sigmas, problem.context_shape, bounds=ranges, **options)
    else:
        reading = {"encoding": encoding, "decimal": decimal, "columns": columns}
        problem, policy = _imitation(demos, problem, sigmas, ranges, reading)
        optimizer = kind.from_policy(policy, **options)
    Study.create(path, optimizer, problem=problem)
    say(f"created {path}")


def _start(mean: str | None, ranges: Array | None, n: int) -> Array:
    if mean is not None:
        return np.array(parsing.per_parameter("--mean", mean, n))
    start = np.zeros(n)
    if ranges is not None:
        closed = np.isfinite(ranges).all(axis=1)
        start = np.clip(start, *ranges.T)
        start[closed] = ranges[closed].mean(axis=1)
    return start


def _imitation(
    demos: Path, problem: Problem, sigma: Any, ranges: Array | None, reading: dict[str, Any]
) -> tuple[Problem, Any]:
    """The problem once it has seen the demonstrations, and the policy that imitates them."""
    from cmore import imitate
    from cmore.readers.images import to_context
    from cmore.readers.logs import read_log

    log = read_log(demos, problem, rewards=False, **reading)
    rows = [
        (problem.context(row.context, to_context), problem.params(row.params, logged=True))
        for row in log
    ]
    contexts, params = (np.array(column) for column in zip(*rows, strict=True))
    for j, parameter in enumerate(problem.parameters):
        if parameter.choices and np.ptp(params[:, j]):  # positions cannot be interpolated
            params[:, j] = np.bincount(params[:, j].astype(int)).argmax()
            commonest = parameter.shown(params[0, j])
            say(f"{parameter.name} starts at {commonest}, its commonest choice, in every context")
    problem = problem.with_context_names(log.context_names).seen(contexts)
    encoded = problem.encode_contexts(contexts), problem.encode_params(params)
    policy = imitate(*encoded, sigma=sigma, bounds=ranges, frame_shape=problem.frame_shape)
    for note in log.notes:
        say(note)
    return problem, policy
