"""A run sheet: trials to run, with empty columns for their results and a code that names each."""

import hashlib
import io
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from cmore.problem import Problem
from cmore.problem.names import numbered
from cmore.problem.variables import Sensor
from cmore.readers.columns import CODE_COLUMN
from cmore.readers.exports import Trial, value_cells
from cmore.readers.labels import free_name
from cmore.readers.tables import NumberText
from cmore.readers.units import heading
from cmore.readers.writers import write_table

_SUFFIXES = (".xlsx", ".csv", ".tsv")
_MAX_BARE_VALUES = 100  # of a context with no problem file: a longer one is a vector or a picture


def sheet_bytes(
    problem: Problem, trials: Iterable[Trial], suffix: str, n_outcomes: int = 0
) -> bytes:
    """The file of a run sheet, in the format of `suffix`.

    Settings are rounded as they are for people elsewhere. Frames and vectors are left out, as the
    study has them. `n_outcomes` is how many a plain problem has.
    """
    if (suffix := suffix.lower()) not in _SUFFIXES:
        raise ValueError(f"expected a run sheet's name in {', '.join(_SUFFIXES)}, got {suffix!r}")
    sensors = sheet_problem(problem).sensors
    results = ["reward"] * problem.has_reward + list(map(heading, problem.outcome_specs))
    results += [*numbered("outcome", 0 if problem.outcome_specs else n_outcomes)]
    results += [free_name(problem, "note")]
    given = [*map(heading, sensors), *map(heading, problem.parameters)]
    rows = [["trial", *given, *results, CODE_COLUMN]]
    for trial in trials:
        context = value_cells(sensors, sheet_readings(problem, trial.context))
        setting = value_cells(problem.parameters, sheet_params(problem, trial.params))
        empty = [""] * len(results)
        rows.append([NumberText(trial.id), *context, *setting, *empty, code_of(trial)])
    file, is_ascii = io.BytesIO(), all(cell.isascii() for row in rows for cell in row)
    write_table(file, rows, suffix, is_ascii=is_ascii, for_people=True)
    return file.getvalue()


def code_of(trial: Trial) -> str:
    """What tells a trial from that of the same number in another study: a digest of its time.

    It starts with a letter, so that no spreadsheet takes it for a number or a date.
    """
    digest = hashlib.blake2b(f"{trial.id} {trial.asked_at}".encode(), digest_size=4)
    return f"T{trial.id}-{digest.hexdigest()}"


def sheet_problem(problem: Problem) -> Problem:
    """The problem with only the part of the context that a sheet shows."""
    sensors = [sensor for sensor in problem.sensors if not sensor.size]
    if problem.has_bare_context:
        is_short = problem.array_size <= _MAX_BARE_VALUES and not problem.picture_shape
        names = problem.context_names or numbered("c", problem.array_size * is_short)
        sensors = list(map(Sensor, names)) * is_short
    return replace(problem.with_frames({}), sensors=tuple(sensors), recent=())


def sheet_readings(problem: Problem, context: np.ndarray) -> np.ndarray:
    """That part of a stored context, which may have been read without its frame."""
    flat = np.ravel(context).astype(float)
    if problem.has_bare_context:
        return flat[: len(sheet_problem(problem).sensors)]
    readings = flat[len(flat) - sum(sensor.width for sensor in problem.sensors) :]
    pairs = zip(problem.sensors, problem.sensor_spans, strict=True)
    return readings[[span.start for sensor, span in pairs if not sensor.size]]


def sheet_params(problem: Problem, params: np.ndarray) -> np.ndarray:
    """Stored parameters with the digits that a sheet shows."""
    pairs = zip(problem.parameters, params.tolist(), problem.printed(params).values(), strict=True)
    return np.array([value if p.choices else float(text) for p, value, text in pairs])
