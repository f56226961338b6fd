"""Contexts from the network, in a form that a study may safely take.

A study opens text in the place of a frame or a vector as a path. So every context is read here
first, with no access to files, and reaches the study as numbers and the problem's own choices.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

from cmore._util.checks import Array
from cmore.problem import Problem
from cmore.problem.labels import by_name
from cmore.problem.readings import context_reading
from cmore.problem.variables import Sensor
from cmore.protocol import requests
from cmore.readers.images import to_context
from cmore.server.limits import MAX_PIXELS
from cmore.study import asking

OnPicture = Callable[[tuple[bytes, tuple[int, ...]]], None]


def without_paths(
    problem: Problem, op: str, request: requests.Request, on_picture: OnPicture | None = None
) -> requests.Request:
    """The request with each of its contexts read. `on_picture` gets each frame's file and shape."""
    read = {}
    if "context" in request:
        reader = _read_correction if op == "amend" else _read
        read["context"] = reader(problem, request["context"], on_picture)
    if "contexts" in request:
        read["contexts"] = rows = asking.rows_of(request["contexts"], problem)
        for i, row in enumerate(rows):
            try:
                rows[i] = _read(problem, row, on_picture)
            except ValueError as error:
                raise type(error)(f"{error} (in context {i + 1} of {len(rows)})") from None
    return request | read


def _read(problem: Problem, context: Any, on_picture: OnPicture | None) -> Any:
    frames: list[Array] = []

    def read_file(
        source: Any, shape: tuple[int, ...], eight_bit: bool = False, vector: Sensor | None = None
    ) -> Array:
        if isinstance(source, str):
            raise ValueError(
                f"context{f' {vector.name!r}' if vector else ''}: expected numbers, an uploaded "
                f"file or a data: URL, got {source!r:.40}. A path is never accepted from the "
                "network"
            )
        if vector:
            return to_context(source, shape, vector=vector)
        frames.append(to_context(source, shape, eight_bit=eight_bit, max_pixels=MAX_PIXELS))
        if on_picture and isinstance(source, bytes):
            on_picture((source, shape))
        return frames[-1]

    stored = problem.context(context, read_file)
    if problem.is_plain:
        return stored
    return problem.named_context(stored) | dict(zip(problem.frames, frames, strict=True))


def _read_correction(problem: Problem, context: Any, on_picture: OnPicture | None) -> Any:
    """The same for an `amend`, whose object names only the values that change."""
    if not isinstance(context, Mapping):
        return _read(problem, context, on_picture)
    if problem.has_bare_context:
        return {name: context_reading(f"context {name!r}", x) for name, x in context.items()}
    given = by_name("context", context, (*problem.frames, *problem.context_names))
    named = replace(
        problem, sensors=tuple(s for s in problem.sensors if s.name in given), recent=()
    )
    named = named.with_frames({name: s for name, s in problem.frames.items() if name in given})
    return _read(named, given, on_picture)
