"""The slow work that child processes do. Each function opens the study by its path."""

from functools import cache
from pathlib import Path

from cmore.protocol import replies, requests
from cmore.server import notices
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


def amend(path: Path, request: requests.Request) -> replies.Reply:
    """Correct a trial, which learns all trials again."""
    return requests.answer(_study(path), "amend", request)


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
