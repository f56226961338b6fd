"""Read any number of a study's trials, without their frames."""

from collections.abc import Iterator
from pathlib import Path

from cmore.study import Trial
from cmore.study.served import ServedStudy

_PAGE_TRIALS = 200  # in each read, so that none holds up a writer


def newest_first(path: Path, last: int | None = None, *, pending: bool = False) -> Iterator[Trial]:
    """Every trial, or every `pending` one, up to the number `last`."""
    study, before = ServedStudy(path), last and last + 1
    while page := study.page(before=before, limit=_PAGE_TRIALS, pending=pending):
        yield from page
        before = page[-1].id
