"""A study's policy as a file for the machine, in the user's names and units."""

import io
import textwrap
import zipfile
from collections.abc import Sequence
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np

from cmore import _storage
from cmore._util import arrays
from cmore._util.source import module_text
from cmore.policy.base import Policy, policy_content
from cmore.problem import (
    Problem,
    contexts,
    labels,
    readings,
    units,
    variables,
    vector_text,
    vectors,
)

_MODULE = '''"""A policy written by cmore. It needs NumPy alone.

    from {stem} import predict

{usage}
"""

{modules}

def _learned():
{act}
    return act


{feasible}
act = _learned()
inf = math.inf
PARAMETERS = [{parameters}
]
SENSORS = [{sensors}
]
FRAME, SHAPE, EIGHT_BIT = {frame!r}, {shape!r}, {eight_bit!r}
FRAMES = {frames!r}
INPUT_NAMES, N_ONCE_VARIED = {input_names}, {n_once_varied}


def _array(given, shape=SHAPE):
    if hasattr(given, "getbands"):
        raise ValueError("context: expected an array, such as np.asarray(image), got an image")
    return one_context(eight_bit_scale(given) if EIGHT_BIT else given, shape)

{predict}'''

_UNCONSTRAINED = "def _nearest(params):\n    return params\n\n"

_PLAIN = '''
def predict(context=()):
    """The best known parameters, as an array in the order of PARAMETERS."""
    names = [sensor.name for sensor in SENSORS]
    return act(_array(in_order("context", context, names, "c", math.prod(SHAPE))))
'''

_NAMED = '''
def predict(context=()):
    """The best known parameters by name, in their own units."""
    frames, readings = split_context(context, list(FRAMES), SENSORS)
    parts = [_array(frame, shape).ravel() for frame, shape in zip(frames, FRAMES.values())]
    parts += [np.zeros(N_ONCE_VARIED)]
    columns = np.split(readings, np.cumsum([sensor.width for sensor in SENSORS], dtype=int))
    parts += [sensor.encode(values)[0] for sensor, values in zip(SENSORS, columns)]
    encoded = np.concatenate(parts)
    tuned = iter(_nearest(act(encoded)))
    return {
        p.name: p.shown(p.decode(next(tuned)) if p.value is None else p.value) for p in PARAMETERS
    }
'''


def export_policy(path: _storage.PathLike, policy: Policy, problem: Problem) -> None:
    """Write a module with `predict(context)` for a path in `.py`, and otherwise an `.npz` file.

    An `.npz` file is used as `offset + gain @ context`, so it is refused where that would not give
    what the problem means. It gives a choice as its position, and holds the words as `choices`.
    """
    if Path(path).suffix.lower() == ".py":
        _storage.write_file(path, source(policy, problem, Path(path).stem).encode())
        return
    if reason := _conversion(problem):
        raise ValueError(
            f"{path}: an .npz file would hold the optimiser's numbers and not yours, as {reason}. "
            f"Export {Path(path).with_suffix('.py')} instead, which needs NumPy alone"
        )
    archive = io.BytesIO(_storage.dumps("policy", policy_content(policy)))
    if problem.names_params:
        with zipfile.ZipFile(archive, "a") as members:
            for key, words in _words(problem).items():
                with members.open(f"{key}.npy", "w") as member:
                    np.save(member, np.array(words, dtype=str))
    _storage.write_file(path, archive.getvalue())


def _words(problem: Problem) -> dict[str, Any]:
    """A name for each parameter and each context value, and a row of choices for each parameter."""
    words: dict[str, Any] = {"names": problem.names, "context_names": problem.input_names}
    if most := max(len(parameter.offered) for parameter in problem.parameters):
        rows = ([*map(str, parameter.offered), *[""] * most] for parameter in problem.parameters)
        words["choices"] = [row[:most] for row in rows]
    return words


def source(policy: Policy, problem: Problem, stem: str = "policy") -> str:
    """The module's text. It holds the very code with which a study reads a context."""
    dicts = policy.layout.source() if policy.layout else ""
    return _MODULE.format(
        stem=stem if stem.isidentifier() else "policy",
        usage=_usage(problem).replace("\\", "\\\\").replace('"', '\\"'),
        modules=module_text(
            units, readings, labels, vector_text, vectors, variables, contexts, arrays
        ),
        feasible=problem.feasible.source() if problem.feasible else _UNCONSTRAINED,
        act=textwrap.indent(policy._source(), "    "),  # so that its names meet no others
        parameters="".join(f"\n    {parameter!r}," for parameter in problem.parameters),
        sensors="".join(f"\n    {sensor!r}," for sensor in problem.sensors),
        input_names=_repeats(problem.input_names),
        n_once_varied=problem.n_varied_inputs,
        frame=problem.frame,
        shape=problem.array_shape,
        frames=problem.frames,
        eight_bit=problem.eight_bit,
        predict=_NAMED if problem.names_params else _PLAIN + dicts,
    )


def _repeats(names: Sequence[str]) -> str:
    """An expression for a tuple of names, which is short where a vector's name fills it."""
    runs = [f"({name!r},) * {len(list(run))}" for name, run in groupby(names)]
    return f"sum([{', '.join(runs)}], ())"


def _usage(problem: Problem) -> str:
    names = ", ".join(problem.names[:20]) + ", ..." * (len(problem.names) > 20)
    if problem.has_bare_context:
        return (
            f"`predict(context)` takes an array of shape {problem.array_shape}.\nIt gives: {names}."
        )
    lines = [f"    {name}: an array of shape {shape}" for name, shape in problem.frames.items()]
    for sensor in problem.sensors:
        kind = f"one of {', '.join(map(repr, sensor.choices))}" if sensor.choices else "a number"
        kind = f"{sensor.size} numbers, with NaN for a gap" if sensor.size else kind
        kind += f" (in {sensor.unit})" * bool(sensor.unit)
        if sensor.typical is not None and not (sensor.required or sensor.size):
            kind += f"; None means {sensor.shown(sensor.typical)!r}"
        lines.append(f"    {sensor.name}: {kind}")
    lines.append(f"It gives a dict of: {names}.")
    for parameter in problem.parameters:
        if parameter.choices:
            lines.append(f"    {parameter.name}: one of {', '.join(map(repr, parameter.offered))}")
        elif parameter.unit:
            lines.append(f"    {parameter.name}: in {parameter.unit}")
    lines += [f"It keeps to {constraint}." for constraint in problem.constraints]
    return "\n".join(["`predict(context)` takes a dict of:", *lines])


def _conversion(problem: Problem) -> str | None:
    """One thing that stands between the optimiser's vectors and the user's, if there is any."""
    for parameter in problem.parameters:
        if parameter.value is not None:
            return f"{parameter.name} is held fixed"
        if parameter.log or (parameter.integer and not parameter.choices):
            return f"{parameter.name} is {'on a log scale' if parameter.log else 'an integer'}"
        if parameter.step:
            return f"{parameter.name} has a step"
    if problem.constraints:
        return f"they must keep to {problem.constraints[0]}"
    for sensor in problem.sensors:
        if sensor.choices:
            return f"{sensor.name} is a choice"
        if sensor.origin != 0:
            return f"{sensor.name} had {'gaps' if sensor.size else 'no readings'} at first"
    return "a frame comes together with sensors or another" if problem.frame_shape else None
