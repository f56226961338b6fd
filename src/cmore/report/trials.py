"""Read any number of a study's trials, without their frames."""

from collections.abc import Iterator
from pathlib import Path

from cmore.study import Trial
from cmore.study.served import ServedStudy

_PAGE_TRIALS = 200  # in each read, so that none holds up a writer


def newest_first(path: Path) -> Iterator[Trial]:
    """Every trial."""
    study, before = ServedStudy(path), None
    while page := study.page(before=before, limit=_PAGE_TRIALS):
        yield from page
        before = page[-1].id
