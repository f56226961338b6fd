"""The slow work that child processes do. Each function opens the study by its path."""

import tempfile
from functools import cache
from itertools import takewhile
from pathlib import Path

from cmore.protocol import replies, requests
from cmore.report.trials import newest_first
from cmore.server import notices
from cmore.server.contexts import without_paths
from cmore.server.selection import Selection
from cmore.study import ConflictError
from cmore.study.served import ServedStudy

_study = cache(ServedStudy)


def update(path: Path) -> bool:
    """Make the updates that are due, and return whether the policy changed.

    A study only warns of an update that it could not store. Here that is an OSError.
    """
    study = _study(path)
    with notices.collected() as warnings:
        has_changed = study.update()
    if warnings and not has_changed and study.is_update_due():
        raise OSError(warnings[-1].rpartition("has to wait: ")[2])
    for warning in warnings:
        notices.add(warning)
    return has_changed


def answer(path: Path, op: str, request: requests.Request) -> replies.Reply:
    """The reply to an `amend`, which learns all trials again, or to a `front`."""
    study = _study(path)
    return requests.answer(study, op, without_paths(study.problem, op, request))


def add_sheet(path: Path, data: bytes) -> replies.Reply:
    """Store the results on a run sheet, and count its rows by what became of them."""
    from cmore.study.importing.add import read_for

    study = _study(path)
    with tempfile.TemporaryDirectory(prefix="cmore-") as folder:
        (file := Path(folder, "sheet")).write_bytes(data)
        try:
            done = study._import(read_for(path, file, only_sheet=True))
        except ValueError as error:
            raise type(error)(str(error).replace(str(file), file.name)) from None
    return {**done.counts, "remarks": done.remarks}


def sheet(path: Path, suffix: str, first: int, last: int | None) -> bytes:
    """The run sheet of the trials from `first` to `last` that wait for a result."""
    from cmore.readers.run_sheet import sheet_bytes

    study = _study(path)
    waiting = newest_first(path, last, pending=True)
    found = list(takewhile(lambda trial: trial.id >= first, waiting))[::-1]
    if not found:
        raise ConflictError(
            "none of these trials waits for a result, so a run sheet would be empty"
        )
    return sheet_bytes(found[0].problem or study.problem, found, suffix, study.n_outcomes)


def select(path: Path, selection: Selection) -> tuple[list[int], int]:
    """See `Selection.pick`."""
    return selection.pick(newest_first(path, selection.last))


def status(path: Path) -> replies.Reply:
    """The counts, and the outcomes against their goals, for which every result is read."""
    return replies.status(_study(path))


def status_with_answers(path: Path) -> replies.Reply:
    """The same with the three answers."""
    return replies.status(_study(path), answers=True)


def watch(path: Path) -> str:
    """The HTML of the answers and their plots, as the report has them."""
    from cmore.report.watch import render_watch

    return str(render_watch(_study(path)))


def machine(path: Path) -> str:
    """The HTML of "See the machine", as the report has it."""
    from cmore.report.machine import render_machine

    return str(render_machine(_study(path)))


def front(path: Path, request: requests.Request) -> str:
    """The HTML of the Pareto front in one context."""
    from cmore.report.front import front_html

    study = _study(path)
    given = without_paths(problem := study.problem, "front", request)
    with notices.collected():  # the prediction above it has given the same warnings
        return str(front_html(problem, {"": study.front(**given)}))


def export(path: Path, target: Path) -> str:
    """Write the policy or the trials, as `target`'s name says. Returns the name to save it as."""
    from cmore.readers.exports import write_download

    study = _study(path)
    if target.stem == "policy":
        study.export_policy(target)
        return target.name
    with target.open("wb") as file:
        table = study.trials(), study.problem, study.n_outcomes
        return write_download(file, *table, suffix=target.suffix)
